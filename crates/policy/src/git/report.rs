//! Judges a push, and words a refusal as the report that git shows as `[remote rejected]`.

use super::pkt_line::{self, FLUSH, MAX_DATA};
use super::push::{Push, Update};
use crate::wildcard;

/// Other options can merge a branch (GitLab) or make the repository public (Gitea).
const HARMLESS_OPTIONS: [&str; 6] = [
    "ci.skip",
    "merge_request.create",
    "merge_request.description",
    "merge_request.draft",
    "merge_request.target",
    "merge_request.title",
];
const BAD_OPTION: &str = "this push option could change more than the branch; leave it out";
/// The channel of a side band that carries the report.
const DATA_BAND: u8 = 1;
/// A longer reason is cut, so that a line of the report fits into one packet.
const MAX_REASON: usize = 512;

/// A push that is refused. All of it is, since its pack cannot be divided.
#[derive(Debug, PartialEq, Eq)]
pub struct Rejection {
    /// The first ref at fault, and what is wrong with it.
    pub reason: String,
    /// The body of the reply. `None` if the client asked for no report, and so would take any reply for a success.
    pub report: Option<Vec<u8>>,
}

impl Push {
    /// `branches` are the patterns of those that may be updated.
    pub fn judge(&self, branches: &[String]) -> Result<(), Rejection> {
        let has_bad_option = !self.options.iter().all(|option| is_harmless(option));
        let mut faults = Vec::new();
        for update in &self.updates {
            faults.push(fault_of(update, branches).or_else(|| has_bad_option.then(|| BAD_OPTION.into())));
        }
        let mut judged = self.updates.iter().zip(&faults);
        match judged.find_map(|(update, fault)| Some((update, fault.as_ref()?))) {
            Some((update, fault)) => Err(Rejection {
                reason: format!("push to {}: {fault}", clipped(&update.name)),
                report: self.report(&faults),
            }),
            None => Ok(()),
        }
    }

    /// `faults` has what is wrong with each update, if anything is.
    fn report(&self, faults: &[Option<String>]) -> Option<Vec<u8>> {
        let has = |wanted: &str| self.capabilities.split(' ').any(|capability| capability == wanted);
        if !has("report-status") && !has("report-status-v2") {
            return None;
        }
        let mut lines = Vec::new();
        pkt_line::write(&mut lines, b"unpack ok\n");
        for (update, fault) in self.updates.iter().zip(faults) {
            let fault = fault.as_deref().unwrap_or("another ref of this push was refused");
            pkt_line::write(&mut lines, format!("ng {} crackbox: {fault}\n", update.name).as_bytes());
        }
        lines.extend(FLUSH);
        if !has("side-band-64k") {
            return Some(lines);
        }
        let mut banded = Vec::new();
        for piece in lines.chunks(MAX_DATA - 1) {
            pkt_line::write(&mut banded, &[&[DATA_BAND], piece].concat());
        }
        banded.extend(FLUSH);
        Some(banded)
    }
}

fn fault_of(update: &Update, branches: &[String]) -> Option<String> {
    if branches.is_empty() {
        return Some("this repository may only be read; --push names branches that may be pushed".into());
    }
    let Some(branch) = update.name.strip_prefix("refs/heads/") else {
        return Some("only branches may be pushed, and no tag or other ref".into());
    };
    if update.is_deletion {
        return Some("no branch may be deleted".into());
    }
    // As in a refspec, a star stands for any text, slashes included.
    let is_allowed = |pattern: &String| wildcard::matches_text(pattern.as_bytes(), branch.as_bytes());
    if !branches.iter().any(is_allowed) {
        return Some(format!("--push allows only {}", clipped(&branches.join(", "))));
    }
    None
}

fn is_harmless(option: &str) -> bool {
    let (name, _) = option.split_once('=').unwrap_or((option, ""));
    HARMLESS_OPTIONS.contains(&name) && !option.contains(char::is_control)
}

fn clipped(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_REASON)]
}
