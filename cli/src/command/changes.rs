//! `crackbox changes`: what `--protect` and `--review` held back.

use std::io::{IsTerminal, stdout};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, bail};
use crackbox_sandbox::changes::{self, Audience, Conflicts, Held, Listed, Role};
use serde_json::{Value, json};

use crate::confine::open_held;
use crate::held_files::{counts, is_gits_own, name_of, shown};
use crate::instance::Instance;
use crate::links;
use crate::listing::Listing;
use crate::terminal::{Tone, inert, paged, paint, print, say, size};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  crackbox changes
  crackbox changes diff
  crackbox changes apply src README.md
  crackbox changes discard --id 1f0c9a3e")]
pub(super) struct Changes {
    /// What to do
    #[arg(value_enum, default_value = "list")]
    verb: Verb,
    /// Only these files, and those in these folders
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The run, or the start of its id [default: the newest of this folder]
    #[arg(long)]
    id: Option<String>,
    /// With apply, overwrite files that have changed on the host meanwhile
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    listing: Listing,
    /// Use this instance's data folder
    #[arg(long, value_name = "NAME", conflicts_with = "data_dir")]
    instance: Option<String>,
    /// Where the run held its changes [default: crackbox in the XDG state folder]
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Verb {
    /// Show the held files, and every run that has some, with its age and size
    List,
    /// Print a patch that `git apply` would take
    Diff,
    /// Write them to the host; exit 1 and change nothing if a file there has changed meanwhile
    Apply,
    /// Throw them away
    Discard,
}

impl Changes {
    pub(super) fn run(self) -> Result<()> {
        let data_folder = Instance::choose(self.instance.as_deref(), self.data_dir.clone())?.folder;
        let (runs, problems) = changes::list(&data_folder);
        for problem in problems {
            say!("{problem:#}");
        }
        let paths = self
            .paths
            .iter()
            .map(|path| absolute(path))
            .collect::<Result<Vec<_>>>()?;
        let chosen = self.choose(&runs)?;
        if self.verb == Verb::List {
            return self.list(chosen, &paths, &data_folder);
        }
        let Some(run) = chosen else {
            let elsewhere = if runs.is_empty() {
                ""
            } else {
                "; `crackbox changes list` shows other folders' runs"
            };
            say!("nothing is held for this folder{elsewhere}");
            return Ok(());
        };
        let mut held = match open_held(run) {
            Ok(held) => {
                held.with_context(|| format!("run {} is still going; its changes are ready when it ends", run.id))?
            }
            Err(error) if self.verb == Verb::Discard && paths.is_empty() => {
                say!("{error:#}");
                return run.remove();
            }
            Err(error) => return Err(error),
        };
        if self.verb == Verb::Diff {
            return diff(&held, &paths);
        }
        let done = counts(&held.files(&paths)?);
        if self.verb == Verb::Apply {
            held.apply(&paths, self.force).map_err(with_advice)?;
            say!("applied from run {}: {done}", run.id);
        } else {
            held.discard(&paths)?;
            say!("discarded from run {}: {done}", run.id);
        }
        if let Some(held) = held.unless_empty()? {
            say!("still held: {}", counts(&held.files(&[])?));
        }
        Ok(())
    }

    /// Unless one is named, a run that has ended comes ahead of a newer one that is still going.
    fn choose<'a>(&self, runs: &'a [Listed]) -> Result<Option<&'a Listed>> {
        let Some(id) = self.id.as_deref().map(|id| id.trim().to_ascii_lowercase()) else {
            let here = std::env::current_dir().context("cannot find the working folder")?;
            let own = Vec::from_iter(runs.iter().filter(|run| run.is_of(&here)));
            // One that has just crashed still looks alive, and must not be passed over.
            let has_ended = |run: &&&Listed| own.len() == 1 || !run.is_running() || !matches!(open_held(run), Ok(None));
            return Ok(own.iter().find(has_ended).or(own.first()).copied());
        };
        match Vec::from_iter(runs.iter().filter(|run| run.id.starts_with(&id)))[..] {
            [run] if !id.is_empty() => Ok(Some(run)),
            [] => bail!("no run {id:?} holds changes; `crackbox changes list` shows those that do"),
            _ => bail!("{id:?} does not name one run; give more of its id"),
        }
    }

    fn list(&self, chosen: Option<&Listed>, paths: &[PathBuf], data_folder: &Path) -> Result<()> {
        let held = chosen.map(open_held).transpose()?.flatten();
        let held = held.map(Held::unless_empty).transpose()?.flatten();
        // To open a run that crashed has given it its totals.
        let (runs, _) = changes::list(data_folder);
        let held_id = held.as_ref().map(Held::id);
        let mut rows = Vec::from_iter(runs.iter().map(|run| self.row(run, held_id.as_ref() == Some(&run.id))));
        let Some(held) = held else {
            return self.listing.print(rows, &COLUMNS, "nothing is held");
        };
        let files = held.files(paths)?;
        if self.listing.json {
            let described = files.iter().map(|file| {
                json!({
                    "path": file.path.to_string_lossy(),
                    "change": name_of(file.verb),
                    "bytes": file.bytes,
                    "danger": file.danger,
                    "conflict": held.conflicts(file.path),
                })
            });
            if let Some(row) = rows.iter_mut().find(|row| row["id"] == held.id()) {
                row["changes"] = described.collect();
            }
            return self.listing.print(rows, &COLUMNS, "");
        }
        self.listing.print(rows, &COLUMNS, "")?;
        let mut text = format!("\nrun {}: {}\n", held.id(), counts(&files));
        for file in files
            .iter()
            .filter(|file| !is_gits_own(file) || !paths.is_empty() || held.conflicts(file.path))
        {
            let slash = if file.is_folder { "/" } else { "" };
            text += &format!("  {:8} {}{slash}", name_of(file.verb), shown(file.path));
            if let Some(danger) = file.danger {
                text += &paint(&format!("  DANGEROUS: {}", inert(danger)), Tone::Bad);
            }
            if held.conflicts(file.path) {
                text += &paint("  (changed on the host meanwhile)", Tone::Strong);
            }
            text.push('\n');
        }
        print(&text)
    }

    fn row(&self, run: &Listed, is_open: bool) -> Value {
        let age = run.started.elapsed().unwrap_or_default();
        let (files, bytes) = run.totals.unzip();
        let state = match run.totals {
            None if !is_open && run.is_running() => "running",
            None => "crashed",
            Some(_) => "held",
        };
        let mut row = json!({
            "id": run.id,
            "state": state,
            "files": files,
            "command": run.program,
            "folder": run.folder.to_string_lossy(),
        });
        if self.listing.json {
            row["started"] = run
                .started
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default()
                .as_secs()
                .into();
            row["bytes"] = bytes.into();
        } else {
            row["age"] = age_in_words(age).into();
            row["size"] = bytes.map(size).into();
        }
        row
    }
}

const COLUMNS: [&str; 7] = ["id", "age", "size", "files", "state", "command", "folder"];

fn diff(held: &Held, paths: &[PathBuf]) -> Result<()> {
    let audience = if stdout().is_terminal() {
        Audience::Person
    } else {
        Audience::Program
    };
    let mut planted = links::remembered();
    planted.suspect(held.folder());
    paged(&planted, |output| {
        held.write_patch(paths, audience, &mut |role, line| {
            let tone = match role {
                Role::Warning => Tone::Warning,
                Role::Heading => Tone::Strong,
                Role::Position => Tone::Aside,
                Role::Added => Tone::Good,
                Role::Removed => Tone::Bad,
                Role::Plain => return writeln!(output, "{line}"),
            };
            writeln!(output, "{}", paint(line, tone))
        })
    })
}

fn with_advice(error: anyhow::Error) -> anyhow::Error {
    if !error.is::<Conflicts>() {
        return error;
    }
    anyhow!("{error}\n`crackbox changes discard PATH` keeps the host's file, and `apply --force PATH` overwrites it")
}

/// A held path need not exist, and may be a link or lie below one, so only its text is followed.
fn absolute(path: &Path) -> Result<PathBuf> {
    let mut plain = PathBuf::new();
    for step in std::path::absolute(path)
        .context("a path cannot be empty")?
        .components()
    {
        if step == Component::ParentDir {
            plain.pop();
        } else {
            plain.push(step);
        }
    }
    Ok(plain)
}

fn age_in_words(age: Duration) -> String {
    match age.as_secs() {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}
