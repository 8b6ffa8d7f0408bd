//! Builds a [`Layout`] in init's mount namespace: the view's layers, and the sandbox's own devices and files.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, IsTerminal};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::CWD;
use rustix::mount::{MountFlags, MountPropagationFlags, mount, mount_change};

use super::layers::{self, INERT, Layers};
use super::layout::Layout;
use super::mount_calls::{READ_ONLY, attach, copy, locate, remount, tmpfs};
use super::staging::Staging;
use super::{drafts, holding};
use crate::sys;
use crate::trust::{self, BUNDLE_PATH, JAVA_STORE_PATH, NSS_FILE, OWN_FOLDER};
use crate::view::Mount;

/// It is in the sandbox's own memory, and is covered once the view is built.
const STAGING: &str = "/dev/.staging";
const DEVICES: [&str; 6] = [
    "/dev/null",
    "/dev/zero",
    "/dev/full",
    "/dev/random",
    "/dev/urandom",
    "/dev/tty",
];
const DEVICE_LINKS: [(&str, &str); 5] = [
    ("/proc/self/fd", "/dev/fd"),
    ("/proc/self/fd/0", "/dev/stdin"),
    ("/proc/self/fd/1", "/dev/stdout"),
    ("/proc/self/fd/2", "/dev/stderr"),
    ("pts/ptmx", "/dev/ptmx"),
];

pub(super) fn build(layout: &Layout) -> Result<()> {
    // Nothing that the host mounts later shows up, writable, in here.
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).context("cannot mount")?;
    // These come first, so that the view takes the overlays for the host's folders.
    for (folder, layer) in &layout.held {
        holding::lay_overlay(folder.as_ref(), layer)?;
    }
    let loans = holding::take_loans(&layout.protected)?;
    let entries: BTreeMap<_, _> = layout
        .entries
        .iter()
        .map(|(path, mount)| (Path::new(path), mount))
        .collect();
    let is_root_writable = entries.get(Path::new("/")) == Some(&&Mount::Writable);
    let layers = Layers::take_sources(entries)?;
    let devices = host_devices().context("cannot mount devices")?;
    for path in &layout.pins {
        layers::pin(path.as_ref())?;
    }
    let limits = if is_root_writable { INERT } else { INERT | READ_ONLY };
    sys::restrict_mount(CWD, c"/", limits, true).context("cannot make files read-only; this needs Linux 5.12")?;
    if is_root_writable {
        remount(Path::new("/sys"), READ_ONLY).context("cannot mount /sys")?;
    }

    for path in layout.own_folders.iter().map(Path::new) {
        let options = if path.ends_with("tmp") {
            c"mode=1777"
        } else {
            c"mode=755"
        };
        tmpfs(path, options).with_context(|| format!("cannot mount {}", path.display()))?;
    }
    fill_dev(devices).context("cannot make /dev")?;
    write_own_files(layout).context("cannot write to /run")?;
    fs::create_dir(STAGING)?;
    layers.lay(&mut Staging::new(STAGING), |path| {
        layout.own_folders.iter().any(|own| path == own)
    })?;
    holding::lay_loans(loans)?;
    tmpfs(STAGING.as_ref(), c"mode=755,size=4k")?;
    write_nss_database(layout).context("cannot make the NSS database")?;
    replace_host_files(layout).context("cannot replace files in /etc")?;
    mount_proc().context("cannot mount /proc; a container must leave its own unmasked (systempaths=unconfined)")?;
    // A cover that is put back then also reaches the sandboxes that the command nests in this one.
    mount_change("/", MountPropagationFlags::SHARED | MountPropagationFlags::REC).context("cannot mount")?;
    let folder = Path::new(&layout.working_folder);
    std::env::set_current_dir(folder).with_context(|| format!("cannot enter {}", folder.display()))
}

/// They are read-only, so that root cannot change their modes on the host; that does not stop reads and writes.
fn host_devices() -> io::Result<Vec<(OwnedFd, &'static str)>> {
    let mut devices = Vec::new();
    for name in DEVICES.into_iter().filter(|name| Path::new(name).exists()) {
        devices.push((copy(&locate(Path::new(name))?, READ_ONLY)?, name));
    }
    if let Some(terminal) = terminal_path() {
        devices.push((copy(&locate(&terminal)?, READ_ONLY)?, "/dev/console"));
    }
    Ok(devices)
}

fn terminal_path() -> Option<PathBuf> {
    let streams = [rustix::stdio::stdin(), rustix::stdio::stdout(), rustix::stdio::stderr()];
    let terminal = streams.into_iter().find(IsTerminal::is_terminal)?;
    fs::canonicalize(format!("/proc/self/fd/{}", terminal.as_raw_fd())).ok()
}

fn fill_dev(devices: Vec<(OwnedFd, &str)>) -> io::Result<()> {
    for (device, name) in devices {
        attach(&device, &File::create(name)?.into())?;
    }
    for (target, link) in DEVICE_LINKS {
        symlink(target, link)?;
    }
    fs::create_dir("/dev/shm")?;
    tmpfs(Path::new("/dev/shm"), c"mode=1777")?;
    fs::create_dir("/dev/pts")?;
    let flags = MountFlags::NOSUID | MountFlags::NOEXEC;
    Ok(mount(
        "devpts",
        "/dev/pts",
        "devpts",
        flags,
        c"newinstance,ptmxmode=0666,mode=0620",
    )?)
}

fn write_own_files(layout: &Layout) -> io::Result<()> {
    let folder = Path::new(OWN_FOLDER);
    fs::create_dir(folder)?;
    for file in &layout.own_files {
        fs::write(folder.join(&file.name), &file.text)?;
    }
    for (name, content) in &layout.git_files {
        fs::write(folder.join(name), content)?;
    }
    fs::write(JAVA_STORE_PATH, trust::java_store(&fs::read_to_string(BUNDLE_PATH)?))?;
    if layout.drafts.is_empty() {
        return remount(folder, READ_ONLY);
    }
    fs::create_dir(drafts::FOLDER)?;
    remount(folder, READ_ONLY)?;
    tmpfs(drafts::FOLDER.as_ref(), c"mode=700,size=16m")?;
    for (number, draft) in layout.drafts.iter().enumerate() {
        draft.write_to(&drafts::path(number))?;
    }
    Ok(())
}

fn write_nss_database(layout: &Layout) -> Result<()> {
    if let Some((folder, roots)) = &layout.nss
        && Path::new(folder).is_dir()
    {
        fs::write(Path::new(folder).join(NSS_FILE), trust::nss_database(roots)?)?;
    }
    Ok(())
}

fn replace_host_files(layout: &Layout) -> io::Result<()> {
    for file in &layout.own_files {
        let own = locate(&Path::new(OWN_FOLDER).join(&file.name))?;
        for path in file.replaces.iter().map(Path::new) {
            // Some systems reach these folders through links of their own.
            if let Some((folder, name)) = path.parent().zip(path.file_name())
                && let Ok(place) = folder.canonicalize().and_then(|folder| locate(&folder.join(name)))
            {
                attach(&copy(&own, READ_ONLY)?, &place)?;
            }
        }
    }
    Ok(())
}

fn mount_proc() -> io::Result<()> {
    mount(
        "proc",
        "/proc",
        "proc",
        MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC,
        None,
    )?;
    // The kernel lets user 0 write its settings, and the cgroups that a nested namespace could mount, with no capability.
    if rustix::process::geteuid().is_root() {
        fs::write("/proc/sys/user/max_cgroup_namespaces", "0")?;
        sys::restrict_mount(CWD, c"/proc", READ_ONLY, false)?;
    }
    Ok(())
}
