//! `crackbox learn`: runs a trusted command, and writes the policy that it needed.

use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use crackbox::load::{Setting, Settings, add_to_file, is_pattern, pieces};
use crackbox_policy::{Mode, Policy, split_rules};
use crackbox_sandbox::{Access, PlantedLinks};
use parking_lot::Mutex;

use super::lessons::Lessons;
use super::run::Sandboxing;
use crate::confine::{Launch, end_alike};
use crate::failure::{BAD_USAGE, FAILED, Failure, NO_SANDBOX, OrExit};
use crate::links;
use crate::memory_guard::guard_memory;
use crate::policy::{Plan, checked_settings};
use crate::terminal::{inert, say};

const HEADING: &str = "# Learned by crackbox. Read it over, then use it with `crackbox run --policy`.\n";
const MAX_LEFT_OUT_SHOWN: usize = 10;

#[derive(clap::Args)]
#[command(override_usage = "crackbox learn [POLICY] [OPTIONS] -o <FILE> -- <COMMAND>...")]
#[command(after_help = "Examples:
  crackbox learn -o policy.toml -- cargo fetch
  crackbox learn -o policy.toml --allow-private 10.0.0.0/8 -- npm ci    with a company mirror")]
pub(super) struct Learn {
    /// The policy to make, or to add to
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// The command and its arguments
    #[arg(required_unless_present = "image", trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    sandboxing: Sandboxing,
}

impl Learn {
    pub(super) fn run(self) -> Result<ExitCode, Failure> {
        guard_memory();
        let mut planted = links::around_working_folder().or_exit(NO_SANDBOX)?;
        let (mut settings, known) = self.starting_point(&mut planted).or_exit(BAD_USAGE)?;
        let kept_flags = self.flags_to_keep(&settings).or_exit(BAD_USAGE)?;
        // A rule, and not report mode alone, so that --allow-private and --add-host reach a company's mirror.
        settings.add("allow", ["*:*"]);
        settings.add("mode", ["report"]);
        let plan = Plan::new(&settings).or_exit(BAD_USAGE)?;
        let quiet = self.sandboxing.sandbox.quiet;
        let mut launch = Launch::new(plan, settings, planted.clone(), &self.command, quiet).or_exit(NO_SANDBOX)?;
        let lessons = Arc::new(Mutex::new(Lessons::new(known)));
        let noted = lessons.clone();
        launch.observe(move |record| noted.lock().note(record));

        let ending = self.sandboxing.confine(launch).or_exit(NO_SANDBOX)?;
        self.write(kept_flags, &lessons.lock(), &planted).or_exit(FAILED)?;
        if !ending.is_success() {
            say!("the command failed, so the policy may lack what it would have needed next");
        }
        Ok(end_alike(ending))
    }

    /// The settings of the output file and the flags, and the policy that they would enforce.
    fn starting_point(&self, planted: &mut PlantedLinks) -> Result<(Settings, Policy)> {
        planted.refuse("--output", &self.output)?;
        let mut settings = checked_settings(planted);
        if self.output.exists() {
            settings.load(&self.output)?;
        }
        self.sandboxing.add_to(&mut settings, planted)?;
        let mut known = Plan::new(&settings)?.profile.policy().clone();
        known.set_mode(Mode::Enforce);
        self.create_output(planted)?;
        // Being listed as a policy file protects it from the command.
        settings.files.push(self.output.clone());
        Ok((settings, known))
    }

    /// The file is made first, so that the command does not run for nothing, and cannot put a link in its place.
    fn create_output(&self, planted: &PlantedLinks) -> Result<()> {
        let mut file = planted
            .open("--output", &self.output, Access::Append)
            .with_context(|| format!("cannot write {}", self.output.display()))?;
        if file.metadata()?.len() == 0 {
            file.write_all(HEADING.as_bytes())?;
        }
        Ok(())
    }

    /// The flags to write into the file, so that it is enough by itself.
    fn flags_to_keep(&self, settings: &Settings) -> Result<Vec<Setting>> {
        let output = self.output.canonicalize()?;
        let mut kept = Vec::new();
        for path in self.sandboxing.policy.files() {
            if path.canonicalize().is_ok_and(|path| path != output) {
                kept.push(Setting::new("include", as_seen_from(&output, path)?));
            }
        }
        for (key, path) in self.sandboxing.policy.lists() {
            // A pipe will not be there for the next run, and a policy without its deny list would allow more.
            ensure!(
                path.is_file(),
                "--{key} is kept in the policy by its path; save the list in a file"
            );
            kept.push(Setting::new(key, as_seen_from(&output, path)?));
        }
        let flags = settings.list.iter().filter(|setting| setting.place.is_none());
        for flag in flags {
            let key = flag.key.as_str();
            let value = flag.value.trim();
            match key {
                // These are about this run alone.
                "audit" | "mode" | "ask-timeout" => {}
                // A project's policy cannot have these, so they stay flags.
                "aws" | "aws-endpoint" => {}
                _ if crate::policy::Resources::KEYS.contains(&key) => {}
                // These may hold a password.
                "upstream-proxy" => {}
                "env" if value.contains('=') => {}
                "hide" if is_pattern(value) => kept.push(Setting::new(key, value)),
                "upstream-ca" | "data-dir" | "write" | "hide" | "expose" => {
                    kept.push(Setting::new(key, as_seen_from(&output, Path::new(value))?));
                }
                "allow" | "deny" => {
                    kept.extend(split_rules(value)?.into_iter().map(|rule| Setting::new(key, rule)));
                }
                "allow-private" | "preset" => {
                    kept.extend(pieces(value).map(|piece| Setting::new(key, piece)));
                }
                _ => kept.push(Setting::new(key, value)),
            }
        }
        Ok(kept)
    }

    /// Adds to the file, and tells the user what was added and what was not.
    fn write(&self, kept_flags: Vec<Setting>, lessons: &Lessons, planted: &PlantedLinks) -> Result<()> {
        let mut additions: Vec<_> = lessons.rules().map(|rule| Setting::new("allow", rule)).collect();
        additions.extend(kept_flags);
        let cannot_change = || format!("cannot change {}", self.output.display());
        let opened = planted
            .open("--output", &self.output, Access::Edit)
            .with_context(cannot_change)?;
        let added = add_to_file(opened, &additions).with_context(cannot_change)?;

        let file = self.output.display();
        if added.is_empty() {
            say!("{file} already allows all that the command did");
        } else {
            let line = |setting: &Setting| format!("\n  + {} {}", setting.key, inert(&setting.value));
            let lines: String = added.into_iter().map(line).collect();
            say!("added to {file}:{lines}");
        }
        let left_out: Vec<_> = lessons.only_looked_up().take(MAX_LEFT_OUT_SHOWN).collect();
        if !left_out.is_empty() {
            say!("left out, since they were only looked up: {}", left_out.join(", "));
        }
        if lessons.is_full() {
            say!("that is the most that one run learns; run it again for more");
        }
        Ok(())
    }
}

/// How `policy_file` should spell `path`: relative if it lies below that file's folder, and else absolute.
fn as_seen_from(policy_file: &Path, path: &Path) -> Result<String> {
    let absolute = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let relative = policy_file
        .parent()
        .and_then(|folder| absolute.strip_prefix(folder).ok());
    let spelled = match relative {
        Some(relative) if relative != Path::new("") => relative,
        _ => &absolute,
    };
    Ok(spelled.to_string_lossy().into_owned())
}
