//! A pattern of the list: some names in a row, each of which may have wildcards.

use anyhow::{Result, anyhow, ensure};

pub(super) struct Pattern {
    pub(super) steps: Vec<Step>,
    /// With a slash in front, it matches only from the top of the folder.
    pub(super) is_anchored: bool,
    pub(super) reason: &'static str,
}

/// Each is in lower case, since some file systems take any case for any other.
pub(super) enum Step {
    Name(String),
    Wildcard {
        glob: glob::Pattern,
        /// What every match starts and ends with, which rules most names out cheaply.
        start: String,
        end: String,
    },
    /// `**`: any number of folders.
    Folders,
}

pub(super) enum Fit {
    /// The first so many names match.
    Whole(usize),
    /// The names are the start of a match, so a link there could lead to one.
    Start,
    None,
}

/// Fails, and says why, unless this can be added to the list.
pub fn check_pattern(written: &str) -> Result<()> {
    Pattern::parse(written, "").map(drop)
}

impl Pattern {
    pub(super) fn parse(written: &str, reason: &'static str) -> Result<Self> {
        let text = written.trim().to_lowercase();
        let is_anchored = text.starts_with('/') || text.starts_with("./");
        let mut names = Vec::from_iter(text.split('/').filter(|name| !matches!(*name, "" | ".")));
        while names.last() == Some(&"**") {
            names.pop();
        }
        ensure!(
            !names.is_empty() && !names.contains(&"..") && !text.starts_with(['!', '~']),
            "{written:?} is no pattern below the working folder; write one such as 'scripts/*.sh'"
        );
        let steps = names.into_iter().map(Step::parse).collect::<Result<_, _>>();
        Ok(Self {
            steps: steps.map_err(|error| anyhow!("{written:?}: {}", error.msg))?,
            is_anchored,
            reason,
        })
    }

    pub(super) fn fit(&self, names: &[String]) -> Fit {
        fit(&self.steps, names, 0)
    }
}

fn fit(steps: &[Step], names: &[String], passed: usize) -> Fit {
    match (steps, &names[passed..]) {
        ([], _) => Fit::Whole(passed),
        ([Step::Folders, rest @ ..], _) => (passed..names.len())
            .map(|skipped| fit(rest, names, skipped))
            .find(|fit| matches!(fit, Fit::Whole(_)))
            .unwrap_or(Fit::None),
        (_, []) => Fit::Start,
        ([step, rest @ ..], [name, ..]) if step.matches(name) => fit(rest, names, passed + 1),
        _ => Fit::None,
    }
}

impl Step {
    fn parse(name: &str) -> Result<Self, glob::PatternError> {
        const SPECIAL: [char; 4] = ['*', '?', '[', ']'];
        Ok(match (name.split_once(SPECIAL), name.rsplit_once(SPECIAL)) {
            _ if name == "**" => Self::Folders,
            (Some((start, _)), Some((_, end))) => Self::Wildcard {
                glob: glob::Pattern::new(name)?,
                start: start.into(),
                end: end.into(),
            },
            _ => Self::Name(name.into()),
        })
    }

    pub(super) fn matches(&self, name: &str) -> bool {
        match self {
            Self::Name(own) => own == name,
            Self::Wildcard { glob, start, end } => name.starts_with(start) && name.ends_with(end) && glob.matches(name),
            Self::Folders => true,
        }
    }
}
