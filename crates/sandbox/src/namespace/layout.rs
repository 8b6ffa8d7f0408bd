//! A view in the form that init builds it from, with the files that the sandbox has of its own.

use std::ffi::OsString;
use std::fs;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::drafts::Drafts;
use super::network_plan::GATEWAY;
use super::own_names::OwnNames;
use super::seccomp::HeldMoves;
use crate::changes::{Layer, Ledger};
use crate::oversight::Oversight;
use crate::spec::Roots;
use crate::stand_in::StandIn;
use crate::survey::facts::Why;
use crate::trust::BUNDLE_PATH;
use crate::view::{Mount, Prepared};

/// For clients that would write to the home folder, or change their user, neither of which works inside.
pub(super) const VARIABLES: [(&str, &str); 2] = [
    ("APT_CONFIG", "/run/crackbox/apt.conf"),
    ("CHROME_CONFIG_HOME", "/tmp/.config"),
];

#[derive(Serialize, Deserialize)]
pub(super) struct Layout {
    pub(super) working_folder: OsString,
    pub(super) entries: Vec<(OsString, Mount)>,
    /// The entries, such as `/dev`, that init needs before it can lay the others.
    pub(super) own_folders: Vec<OsString>,
    pub(super) pins: Vec<OsString>,
    /// The folders whose writes go to a layer.
    pub(super) held: Vec<(OsString, Layer)>,
    /// The files and folders that a tool would run, each with the copy that the command has in its place.
    pub(super) protected: Vec<(OsString, OsString)>,
    pub(super) held_moves: HeldMoves,
    pub(super) own_files: Vec<OwnFile>,
    /// The name and the content of each file that is made for git.
    pub(super) git_files: Vec<(String, Vec<u8>)>,
    pub(super) drafts: Vec<StandIn>,
    /// The folder of an NSS database, and the roots to put in it.
    pub(super) nss: Option<(OsString, String)>,
}

/// A file that is made beside the bundle.
#[derive(Serialize, Deserialize)]
pub(super) struct OwnFile {
    pub(super) name: String,
    pub(super) text: String,
    /// The host's files that it stands in for.
    pub(super) replaces: Vec<String>,
}

impl Layout {
    pub(super) fn new(
        prepared: &Prepared,
        oversight: &Oversight,
        drafts: &Drafts,
        roots: &Roots,
        authority_pem: &str,
        own_names: &OwnNames,
    ) -> Result<Self> {
        let entries = &prepared.view.entries;
        let paths_for = |why| {
            entries
                .iter()
                .filter(move |(_, entry)| entry.why == why)
                .map(|(path, _)| path.into())
        };
        let mut links = drafts.links();
        let mut mounts = Vec::new();
        for (path, entry) in entries {
            mounts.push((path.into(), links.remove(path).unwrap_or_else(|| entry.mount.clone())));
        }
        Ok(Self {
            working_folder: std::env::current_dir()
                .context("cannot find the working folder")?
                .into(),
            entries: mounts,
            own_folders: paths_for(Why::Own).collect(),
            pins: prepared.view.pins.iter().map(Into::into).collect(),
            held: oversight
                .layers
                .iter()
                .map(|(folder, layer)| (folder.into(), layer.clone()))
                .collect(),
            protected: oversight
                .ledger
                .iter()
                .flat_map(Ledger::lent)
                .map(|(path, copy)| (path.into(), copy.into()))
                .collect(),
            held_moves: match oversight.ledger {
                Some(_) => HeldMoves::RenamesAndRemovals,
                None if oversight.layers.is_empty() => HeldMoves::None,
                None => HeldMoves::Renames,
            },
            own_files: own_files(roots, authority_pem, own_names),
            git_files: prepared.git_files(),
            drafts: drafts.contents(),
            nss: paths_for(Why::Certificates)
                .next()
                .map(|folder| (folder, roots.beyond_the_systems(authority_pem))),
        })
    }
}

fn own_files(roots: &Roots, authority_pem: &str, own_names: &OwnNames) -> Vec<OwnFile> {
    let in_etc = |name: &str, text| OwnFile {
        name: name.into(),
        text,
        replaces: vec![format!("/etc/{name}")],
    };
    vec![
        OwnFile {
            name: BUNDLE_PATH.rsplit('/').next().unwrap_or_default().into(),
            text: roots.bundle(authority_pem),
            replaces: roots.system_paths.iter().map(ToString::to_string).collect(),
        },
        OwnFile {
            name: "apt.conf".into(),
            text: "APT::Sandbox::User \"root\";\n".into(),
            replaces: Vec::new(),
        },
        in_etc("resolv.conf", format!("nameserver {GATEWAY}\noptions edns0\n")),
        in_etc("hosts", own_names.hosts_file()),
        in_etc("nsswitch.conf", name_service_switch()),
    ]
}

/// The host's settings, less its other sources of names, such as systemd-resolved and mDNS, which are out of reach.
fn name_service_switch() -> String {
    let settings = fs::read_to_string("/etc/nsswitch.conf").unwrap_or_default();
    let mut lines: Vec<_> = settings
        .lines()
        .filter(|line| !line.trim_start().starts_with("hosts:"))
        .collect();
    lines.push("hosts: files dns\n");
    lines.join("\n")
}
