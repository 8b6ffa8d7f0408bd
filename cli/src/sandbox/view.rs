//! Plans what the sandbox sees of the file system: the host's, read-only, under a stack of covers.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use crackbox::Profile;
use crackbox_relay::tls::SYSTEM_BUNDLES;
use serde::{Deserialize, Serialize};

use super::credential_files;
use super::wiring::GATEWAY;
use crate::guest::BUNDLE_PATH;
use crate::policy::Confinement;

/// Each starts empty. The last three are where the host's daemons keep their sockets.
const PRIVATE: [&str; 5] = ["/tmp", "/var/tmp", "/dev", "/run", "/var/run"];
/// On NixOS and Guix, every program is found through one of these.
const SYSTEM_LINKS: [&str; 2] = ["/run/current-system", "/run/opengl-driver"];
const MAX_LINKS: usize = 40;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct View {
    pub(super) folder: OsString,
    pub(super) root_is_writable: bool,
    /// Parents first.
    pub(super) layers: Vec<(OsString, Cover)>,
    /// Made beside the bundle: a name, its text, and the host's files that it stands in for.
    pub(super) files: Vec<(String, String, Vec<String>)>,
    /// Hidden files that the user should be told of.
    #[serde(skip)]
    pub(crate) noteworthy: Vec<PathBuf>,
    #[serde(skip)]
    pub(crate) home_is_writable: bool,
}

/// Of two at one path, the later in this list lies on top.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Cover {
    /// An empty folder of the sandbox's own.
    Private,
    /// The host's, read-only.
    Exposed,
    /// The host's.
    Writable,
    /// As it is, but it cannot be renamed or removed.
    Pinned,
    /// As it is, but read-only.
    Protected,
    /// Empty and read-only.
    Hidden,
}

#[derive(Default)]
struct Stack(BTreeSet<(PathBuf, Cover)>);

impl View {
    /// `state` are folders that stay hidden whatever is exposed.
    pub(crate) fn new(
        wishes: &Confinement,
        state: &[PathBuf],
        program: &OsStr,
        profile: &Profile,
        bundle: String,
    ) -> Result<Self> {
        let folder = std::env::current_dir().context("cannot find the working folder")?;
        let mut stack = Stack::of_wishes(wishes, &folder, Path::new(program))?;
        let homes = homes();
        let home_is_writable = homes.iter().any(|home| stack.is_writable(home));

        let mut noteworthy = credential_files::discovered(&homes, &folder, profile);
        noteworthy.retain(|path| stack.hide_unless_opened(path));
        for path in credential_files::well_known(&homes).chain(credential_files::sockets(&folder)) {
            stack.hide_unless_opened(&path);
        }
        for path in state {
            stack.hide_state(path)?;
        }
        for path in &wishes.hide {
            stack.guard(path, Cover::Hidden);
        }
        for path in wishes.protect.iter().chain(&std::env::current_exe()) {
            stack.guard(path, Cover::Protected);
        }

        let root_is_writable = stack.0.remove(&("/".into(), Cover::Writable));
        stack.0.extend(root_is_writable.then(|| ("/sys".into(), Cover::Protected)));
        ensure!(
            stack.0.iter().all(|(path, _)| path.parent().is_some()),
            "/ cannot be hidden or exposed; name a folder in it"
        );
        let layers = stack.0.into_iter().map(|(path, cover)| (path.into(), cover)).collect();
        Ok(Self {
            folder: folder.into(),
            root_is_writable,
            layers,
            files: own_files(bundle),
            noteworthy,
            home_is_writable,
        })
    }
}

impl Stack {
    fn of_wishes(wishes: &Confinement, folder: &Path, program: &Path) -> Result<Self> {
        let mut stack = Self::default();
        stack.0.extend(PRIVATE.iter().filter_map(|path| Some((fs::canonicalize(path).ok()?, Cover::Private))));
        stack.0.extend(
            SYSTEM_LINKS.iter().filter(|path| Path::new(path).exists()).map(|path| (path.into(), Cover::Exposed)),
        );
        let is_ours = |path: &Path| path.starts_with("/proc") || path == Path::new("/run") || path == Path::new("/dev");
        if !is_ours(folder) && folder.parent().is_some() && !folder.starts_with("/sys") {
            stack.0.insert((folder.into(), Cover::Writable));
        }
        for (flag, paths, cover) in
            [("--write", &wishes.write, Cover::Writable), ("--expose", &wishes.expose, Cover::Exposed)]
        {
            for path in paths {
                let real = path.canonicalize().with_context(|| format!("{flag} {} must exist", path.display()))?;
                ensure!(
                    !is_ours(&real),
                    "{flag} {}: the sandbox has its own; name a path in /run or /dev",
                    path.display()
                );
                // To expose what is writable anyway only lifts its hiding.
                let cover = if stack.is_writable(&real) { Cover::Writable } else { cover };
                stack.0.insert((real, cover));
            }
        }
        // A private folder inside an opened one, as with `--write /var`, would be buried by it.
        let opened: Vec<_> = stack
            .0
            .iter()
            .filter(|(path, cover)| *cover != Cover::Private && path.parent().is_some())
            .cloned()
            .collect();
        stack.0.retain(|(path, cover)| {
            *cover != Cover::Private || !opened.iter().any(|(above, _)| path.starts_with(above))
        });
        if let Ok(real) = program.canonicalize()
            && program.components().count() > 1
            && real.is_file()
            && stack.cover_of(&real) == Some(Cover::Private)
        {
            stack.0.insert((real, Cover::Exposed));
        }
        Ok(stack)
    }

    /// The topmost cover at or above `path`.
    fn cover_of(&self, path: &Path) -> Option<Cover> {
        let at = |path: &Path| {
            self.0
                .range((path.into(), Cover::Private)..=(path.into(), Cover::Hidden))
                .map(|(_, cover)| *cover)
                .rfind(|cover| *cover != Cover::Pinned)
        };
        path.ancestors().find_map(at)
    }

    fn is_writable(&self, path: &Path) -> bool {
        self.cover_of(path) == Some(Cover::Writable)
    }

    fn hide_unless_opened(&mut self, path: &Path) -> bool {
        let Some(real) = real_path(path) else { return false };
        let is_opened =
            [Cover::Exposed, Cover::Writable].into_iter().any(|cover| self.0.contains(&(real.clone(), cover)));
        !is_opened && self.guard(path, Cover::Hidden)
    }

    fn hide_state(&mut self, path: &Path) -> Result<()> {
        // Otherwise the sandbox could make it, with a certificate authority of its own choosing.
        if path.ancestors().find_map(real_path).is_some_and(|existing| self.is_writable(&existing)) {
            let _ = DirBuilder::new().recursive(true).mode(0o700).create(path);
        }
        let Some(real) = real_path(path) else { return Ok(()) };
        let is_opened = self
            .0
            .iter()
            .any(|(opened, cover)| matches!(cover, Cover::Exposed | Cover::Writable) && opened.starts_with(&real));
        ensure!(
            !is_opened,
            "{} holds crackbox's keys and cannot be opened to a sandbox; work in another folder",
            real.display()
        );
        self.guard(path, Cover::Hidden);
        Ok(())
    }

    /// Covers what `path` leads to, if the sandbox could reach it, and pins the way there: a folder or link that was
    /// swapped would leave the next run guarding something else.
    fn guard(&mut self, path: &Path, cover: Cover) -> bool {
        // A link to a device, such as a history file aimed at /dev/null, guards nothing.
        let Some(real) = real_path(path).filter(|real| !real.starts_with("/proc")) else { return false };
        let pins: Vec<_> = trail(path)
            .into_iter()
            .filter(|step| *step != real && step.parent().is_some_and(|parent| self.is_writable(parent)))
            .collect();
        self.0.extend(pins.into_iter().map(|step| (step, Cover::Pinned)));
        let is_needed = match self.cover_of(&real) {
            Some(Cover::Private | Cover::Hidden) => false,
            Some(Cover::Writable) => true,
            _ => cover == Cover::Hidden,
        };
        is_needed && self.0.insert((real, cover))
    }
}

/// A folder that is shut now may be opened by the sandbox, if it is the user's own.
fn real_path(path: &Path) -> Option<PathBuf> {
    match path.canonicalize() {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => std::path::absolute(path).ok(),
        found => found.ok(),
    }
}

/// Every folder and link that is passed on the way to `path`.
fn trail(path: &Path) -> Vec<PathBuf> {
    let (mut steps, mut here, mut links) = (Vec::new(), PathBuf::new(), 0);
    let mut ahead = std::path::absolute(path).unwrap_or_default();
    loop {
        let mut components = ahead.components();
        let Some(next) = components.next() else { return steps };
        let mut rest = components.as_path().to_owned();
        if next == Component::ParentDir {
            here.pop();
        } else {
            here.push(next);
            steps.push(here.clone());
            if let Some(target) = here.read_link().ok().filter(|_| links < MAX_LINKS) {
                (rest, links) = (target.join(rest), links + 1);
                here.pop();
            }
        }
        ahead = rest;
    }
}

fn homes() -> Vec<PathBuf> {
    let listed = nix::unistd::User::from_uid(nix::unistd::geteuid()).ok().flatten().map(|user| user.dir);
    let mut homes: Vec<_> =
        std::env::home_dir().into_iter().chain(listed).filter_map(|home| home.canonicalize().ok()).collect();
    homes.dedup();
    homes
}

fn own_files(bundle: String) -> Vec<(String, String, Vec<String>)> {
    let in_etc = |name: &str, text| (name.to_owned(), text, vec![format!("/etc/{name}")]);
    let machine = rustix::system::uname().nodename().to_string_lossy().into_owned();
    // Other sources of names, such as systemd-resolved and mDNS, are out of reach.
    let switch = fs::read_to_string("/etc/nsswitch.conf").unwrap_or_default();
    let switch = switch.lines().filter(|line| !line.trim_start().starts_with("hosts:")).chain(["hosts: files dns\n"]);
    let bundle_name = BUNDLE_PATH.rsplit('/').next().unwrap_or_default();
    vec![
        (bundle_name.into(), bundle, SYSTEM_BUNDLES.map(Into::into).into()),
        in_etc("resolv.conf", format!("nameserver {GATEWAY}\noptions edns0\n")),
        in_etc("hosts", format!("127.0.0.1 localhost {machine}\n::1 localhost ip6-localhost ip6-loopback\n")),
        in_etc("nsswitch.conf", switch.collect::<Vec<_>>().join("\n")),
    ]
}
