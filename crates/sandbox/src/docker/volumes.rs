//! `-v`: what is shared with a container, and where it finds each of the host's paths.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::spec::{Loan, Spec};
use crate::survey::facts::Why;
use crate::survey::{Ground, sockets};
use crate::view::{self, Mount, Prepared};

#[derive(Clone, Default)]
pub(super) struct Volumes {
    /// They are in the engine's own `SOURCE:TARGET:OPTIONS` form.
    pub(super) binds: Vec<String>,
    pub(super) anonymous: Vec<String>,
    pub(super) targets: Vec<PathBuf>,
    shares: Vec<Share>,
}

/// A path of the host that the container sees.
#[derive(Clone)]
struct Share {
    /// As the user wrote it.
    written: PathBuf,
    source: PathBuf,
    target: PathBuf,
    is_writable: bool,
    /// Whether its writes go to a layer.
    is_held: bool,
}

/// One of the paths at which the container sees a path of the host.
pub(super) struct Sighting {
    pub(super) target: PathBuf,
    pub(super) may_be_writable: bool,
    pub(super) is_held: bool,
    /// Whether it is a share itself, and not something in one.
    pub(super) is_share: bool,
}

impl Volumes {
    /// Also plans the view of what is shared.
    pub(super) fn new(flags: &[String], spec: &Spec) -> Result<(Self, Prepared)> {
        ensure!(
            spec.files.write.is_empty(),
            "--write does not apply to a container; use -v PATH:TARGET"
        );
        let mut volumes = Self::default();
        for flag in flags {
            volumes.add(flag).with_context(|| format!("-v {flag}"))?;
        }
        for path in &spec.files.shown {
            // What is in a shared folder at its own path already needs no mount.
            if !volumes.sightings(path).iter().any(|sighting| sighting.target == *path) {
                volumes.share(path, path, "ro", false)?;
            }
        }
        for Loan { path, source } in &spec.files.lent {
            volumes
                .binds
                .push(format!("{}:{}:rw", source.display(), path.display()));
        }
        for Share { source, .. } in &volumes.shares {
            ensure!(
                source.parent().is_some(),
                "-v /: the whole host cannot be shared safely; name a folder"
            );
            let is_exposed = || {
                spec.files
                    .expose
                    .iter()
                    .flat_map(|path| path.canonicalize())
                    .any(|path| path == *source)
            };
            ensure!(
                !sockets::is_socket(source) || is_exposed(),
                "-v {0}: a socket can be a way round the sandbox; if you trust it, add --expose {0}",
                source.display()
            );
        }
        let shares = volumes
            .shares
            .iter()
            .map(|share| (share.written.clone(), share.is_writable));
        let prepared = view::prepare(spec, Ground::Shares(shares.collect()))?;
        for share in volumes.shares.iter().filter(|share| share.source.exists()) {
            let mount = prepared.view.mount_of(&share.source);
            ensure!(
                *mount == Mount::Writable || (mount.shows_host() && !share.is_writable),
                "-v {}: the workload must not read or change that; leave it out, or add :ro",
                share.source.display()
            );
        }
        volumes.add_repositories(&prepared)?;
        Ok((volumes, prepared))
    }

    /// The source and the target of each share that the container can write to.
    pub(super) fn writable_shares(&self) -> Vec<(PathBuf, PathBuf)> {
        let writable = self.shares.iter().filter(|share| share.is_writable);
        writable
            .map(|share| (share.source.clone(), share.target.clone()))
            .collect()
    }

    /// For a writable share that is mounted in another way. Nothing in it is then bound writable either.
    pub(super) fn unbind(&mut self, source: &Path) {
        for share in self
            .shares
            .iter_mut()
            .filter(|share| share.is_writable && share.source == source)
        {
            let start = format!("{}:{}:", share.source.display(), share.target.display());
            self.binds.retain(|bind| !bind.starts_with(&start));
            share.is_held = true;
        }
    }

    pub(super) fn sightings(&self, path: &Path) -> Vec<Sighting> {
        let mut sightings = Vec::new();
        for share in &self.shares {
            let Ok(inside) = path.strip_prefix(&share.source) else {
                continue;
            };
            let target: PathBuf = share.target.iter().chain(inside).collect();
            // Another `-v` may lie on top.
            let mut deeper = self
                .targets
                .iter()
                .filter(|other| **other != share.target && other.starts_with(&share.target));
            if !deeper.any(|other| target.starts_with(other)) {
                sightings.push(Sighting {
                    is_share: target == share.target,
                    target,
                    may_be_writable: share.is_writable,
                    is_held: share.is_held,
                });
            }
        }
        sightings
    }

    fn add(&mut self, flag: &str) -> Result<()> {
        let (source, target, options) = match flag.split(':').collect::<Vec<_>>()[..] {
            [target] => (None, target, ""),
            [source, target] => (Some(source), target, "rw"),
            [source, target, options] => (Some(source), target, options),
            _ => bail!("write SOURCE:TARGET[:ro]"),
        };
        ensure!(
            target.starts_with('/'),
            "the target must be an absolute path, as in -v .:/work"
        );
        match source {
            Some(path) if path.starts_with('.') || path.contains('/') => {
                let is_writable = !options.split(',').any(|option| option == "ro");
                return self.share(path.as_ref(), target.as_ref(), options, is_writable);
            }
            Some(_name) => self.binds.push(flag.into()),
            None => self.anonymous.push(flag.into()),
        }
        self.targets.push(target.into());
        Ok(())
    }

    fn share(&mut self, written: &Path, target: &Path, options: &str, is_writable: bool) -> Result<()> {
        // What is not on this machine may be on the engine's.
        let source = written.canonicalize().or_else(|_| std::path::absolute(written))?;
        let source_text = source.to_str().context("the path is not UTF-8")?;
        self.binds.push(format!("{source_text}:{}:{options}", target.display()));
        self.targets.push(target.into());
        self.shares.push(Share {
            written: written.into(),
            source,
            target: target.into(),
            is_writable,
            is_held: false,
        });
        Ok(())
    }

    /// A linked work tree names its repository by its path on the host, so the container gets it at that path.
    fn add_repositories(&mut self, prepared: &Prepared) -> Result<()> {
        for opening in prepared.survey.openings.iter().filter(|own| own.why == Why::Repository) {
            let path = &opening.path;
            let mount = prepared.view.mount_of(path);
            if mount.shows_host() && !self.sightings(path).iter().any(|sighting| sighting.target == *path) {
                let is_writable = *mount == Mount::Writable;
                self.share(path, path, if is_writable { "rw" } else { "ro" }, is_writable)?;
            }
        }
        Ok(())
    }
}
