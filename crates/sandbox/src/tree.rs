//! Copies, compares and removes files and folders that a sandbox can change meanwhile. No step here follows a link.

use std::ffi::OsString;
use std::fs::{self, File, FileTimes, Metadata, Permissions};
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use crate::file_state::{State, content_mark};
use crate::unfollowed::{CAREFULLY, in_folder, regular};

const COMPARED_AT_ONCE: u64 = 64 * 1024;
pub(crate) const OWNERS_RIGHTS: u32 = 0o700;

pub(crate) fn open(path: &Path, access: OFlags) -> io::Result<(File, Metadata)> {
    let (folder, name) = in_folder(path)?;
    regular(rustix::fs::openat(folder, name, access | CAREFULLY, Mode::empty())?)
}

/// Fails for a file of more than `most` bytes.
pub(crate) fn read(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let (file, about) = open(path, OFlags::RDONLY)?;
    if about.len() > most {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let mut content = Vec::new();
    file.take(most).read_to_end(&mut content)?;
    Ok(content)
}

/// `None` if nothing is there, or if the way there passes a link.
pub(crate) fn about(path: &Path) -> Option<Metadata> {
    in_folder(path).ok()?;
    path.symlink_metadata().ok()
}

pub(crate) fn state(path: &Path) -> State {
    about(path).map_or(State::Absent, |_| State::of(path))
}

pub(crate) fn is_folder(path: &Path) -> bool {
    about(path).is_some_and(|about| about.is_dir())
}

pub(crate) fn names(folder: &Path) -> io::Result<Vec<OsString>> {
    let mut names = fs::read_dir(folder)?
        .map(|entry| Ok(entry?.file_name()))
        .collect::<io::Result<Vec<_>>>()?;
    names.sort();
    Ok(names)
}

/// Nothing may be at `path`.
pub(crate) fn create(path: &Path, content: &mut impl Read, mode: u32) -> io::Result<File> {
    let (folder, name) = in_folder(path)?;
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | CAREFULLY;
    let mut file = File::from(rustix::fs::openat(folder, name, flags, Mode::RUSR | Mode::WUSR)?);
    io::copy(content, &mut file)?;
    file.set_permissions(Permissions::from_mode(mode))?;
    Ok(file)
}

/// Gives an open file new content. A mount on it stays, which it would not if the file were replaced.
pub(crate) fn overwrite(mut file: &File, content: &[u8]) -> io::Result<()> {
    file.rewind()?;
    file.write_all(content)?;
    file.set_len(content.len() as u64)
}

pub(crate) fn make_folder(path: &Path, mode: u32) -> io::Result<()> {
    let (folder, name) = in_folder(path)?;
    Ok(rustix::fs::mkdirat(folder, name, Mode::from_raw_mode(mode as _))?)
}

/// Makes the folders above `path` that are missing.
pub(crate) fn make_way(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|parent| parent.symlink_metadata().is_err()) else {
        return Ok(());
    };
    make_way(parent)?;
    make_folder(parent, 0o777)
}

pub(crate) fn make_link(target: &Path, path: &Path) -> io::Result<()> {
    let (folder, name) = in_folder(path)?;
    Ok(rustix::fs::symlinkat(target, folder, name)?)
}

#[cfg(target_os = "linux")]
pub(crate) fn make_pipe(path: &Path, mode: u32) -> io::Result<()> {
    let (folder, name) = in_folder(path)?;
    rustix::fs::mknodat(folder, name, rustix::fs::FileType::Fifo, Mode::empty(), 0)?;
    set_mode(path, mode)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn make_pipe(_: &Path, _: u32) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// It works on what the user cannot open, too.
#[cfg(target_os = "linux")]
pub(crate) fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    use std::os::fd::AsRawFd;
    let handle = crate::unfollowed::open_without_links(path, OFlags::PATH)?;
    fs::set_permissions(
        format!("/proc/self/fd/{}", handle.as_raw_fd()),
        Permissions::from_mode(mode),
    )
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    let (folder, name) = in_folder(path)?;
    Ok(rustix::fs::chmodat(
        folder,
        name,
        Mode::from_raw_mode(mode as _),
        AtFlags::SYMLINK_NOFOLLOW,
    )?)
}

/// Lets the owner read a file, or list and change a folder. A command can shut its own to keep them in place.
pub(crate) fn open_up(path: &Path, about: &Metadata) -> io::Result<()> {
    let needed = if about.is_dir() { OWNERS_RIGHTS } else { 0o400 };
    if about.is_symlink() || about.mode() & needed == needed {
        return Ok(());
    }
    set_mode(path, about.mode() & 0o7777 | needed)
}

/// Copies a file with its mode and time, a link, or a folder with those in it. Nothing may be at `to`.
pub(crate) fn copy(from: &Path, to: &Path) -> io::Result<()> {
    let about = about(from).ok_or(io::ErrorKind::NotFound)?;
    match State::unmarked(from, &about) {
        State::File { mode, .. } => {
            let (file, about) = open(from, OFlags::RDONLY)?;
            // It may be growing without end.
            let copy = create(to, &mut file.take(about.len()), mode)?;
            copy.set_times(FileTimes::new().set_modified(about.modified()?))
        }
        State::Link(target) => make_link(&target, to),
        State::Folder { mode } => {
            make_folder(to, OWNERS_RIGHTS)?;
            set_mode(to, mode | OWNERS_RIGHTS)?;
            copy_content(from, to)
        }
        _ => Ok(()),
    }
}

pub(crate) fn copy_content(from: &Path, to: &Path) -> io::Result<()> {
    for name in names(from)? {
        match copy(&from.join(&name), &to.join(&name)) {
            // An editor's temporary files come and go.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            copied => copied?,
        }
    }
    Ok(())
}

/// It is no error if nothing is there.
pub(crate) fn remove(path: &Path) -> io::Result<()> {
    if let Some(about) = about(path)
        && about.is_dir()
    {
        // An empty one may be another user's, and need not be opened.
        if remove_entry(path).is_ok() {
            return Ok(());
        }
        open_up(path, &about)?;
        for name in names(path)? {
            remove(&path.join(name))?;
        }
    }
    remove_entry(path)
}

/// Removes anything but a folder with something in it.
pub(crate) fn remove_entry(path: &Path) -> io::Result<()> {
    let Some(about) = about(path) else { return Ok(()) };
    let (folder, name) = in_folder(path)?;
    let flags = if about.is_dir() {
        AtFlags::REMOVEDIR
    } else {
        AtFlags::empty()
    };
    match rustix::fs::unlinkat(folder, name, flags) {
        Err(Errno::NOENT) => Ok(()),
        removed => Ok(removed?),
    }
}

pub(crate) fn rename(from: &Path, to: &Path) -> io::Result<()> {
    let (old_folder, old_name) = in_folder(from)?;
    let (new_folder, new_name) = in_folder(to)?;
    Ok(rustix::fs::renameat(old_folder, old_name, new_folder, new_name)?)
}

/// Gives each the other's name, in one step where the file system can. A mount on either goes with it.
pub(crate) fn exchange(one: &Path, other: &Path) -> io::Result<()> {
    let (folder, name) = in_folder(one)?;
    let (other_folder, other_name) = in_folder(other)?;
    match rustix::fs::renameat_with(folder, name, other_folder, other_name, RenameFlags::EXCHANGE) {
        Err(Errno::INVAL | Errno::NOTSUP) => {
            let aside = one.with_added_extension("aside");
            rename(other, &aside)?;
            rename(one, other)?;
            rename(&aside, one)
        }
        exchanged => Ok(exchanged?),
    }
}

/// Whether both have the same kind, mode and content, or are both absent. The owner's rights to a folder do not count.
pub(crate) fn are_alike(one: &Path, other: &Path) -> bool {
    let unmarked = |path| about(path).map_or(State::Absent, |about| State::unmarked(path, &about));
    match (unmarked(one), unmarked(other)) {
        (State::Folder { mode }, State::Folder { mode: others }) if mode | OWNERS_RIGHTS != others | OWNERS_RIGHTS => {
            false
        }
        (State::Folder { .. }, State::Folder { .. }) => match (names(one), names(other)) {
            (Ok(own), Ok(others)) => {
                own == others && own.iter().all(|name| are_alike(&one.join(name), &other.join(name)))
            }
            _ => false,
        },
        (own @ State::File { .. }, others) => own == others && have_same_content(one, other),
        (own, others) => own == others,
    }
}

/// `one` is on the host, or has its name there.
pub(crate) fn have_same_content(one: &Path, other: &Path) -> bool {
    let (Ok((own, about)), Ok((others, others_about))) = (open(one, OFlags::RDONLY), open(other, OFlags::RDONLY))
    else {
        return false;
    };
    if one.ends_with("index") {
        return content_mark(one, &own).is_some_and(|mark| content_mark(one, &others) == Some(mark));
    }
    about.len() == others_about.len() && read_alike(&own, &others).unwrap_or(false)
}

pub(crate) fn read_alike(one: &File, other: &File) -> io::Result<bool> {
    let next_piece = |file: &File| {
        let mut piece = Vec::new();
        file.take(COMPARED_AT_ONCE).read_to_end(&mut piece)?;
        io::Result::Ok(piece)
    };
    loop {
        let piece = next_piece(one)?;
        if piece != next_piece(other)? {
            return Ok(false);
        }
        if piece.is_empty() {
            return Ok(true);
        }
    }
}

/// Calls `visit` with `path` and with all that is below it, parents first, until it returns false. Returns whether it never did.
pub(crate) fn walk(path: &Path, visit: &mut impl FnMut(&Path, &Metadata) -> bool) -> bool {
    let Ok(about) = path.symlink_metadata() else {
        return true;
    };
    let below = || names(path).unwrap_or_default().into_iter();
    visit(path, &about) && (!about.is_dir() || below().all(|name| walk(&path.join(name), visit)))
}
