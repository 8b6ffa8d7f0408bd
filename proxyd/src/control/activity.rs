//! The operation that sums up egress decisions: over time, with repeats folded, and by the secrets that they used.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::num::{NonZeroU16, NonZeroU32};

use crackbox_policy::Folder;
use crackbox_store::Decision;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::audit::{Blocked, Decided};
use super::history::History;
use super::operation::{Call, Operation, parsed};
use super::tally::{Bar, Chart, DAY, Tally, is_denial, latest_first};
use crate::problem::Problem;

const USUAL_ROWS: usize = 50;
const MAX_ROWS: usize = 1000;
const MOST_BLOCKED: usize = 20;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Filter {
    /// How many seconds to look back; a day by default.
    period: Option<NonZeroU32>,
    /// This folder and those below it.
    folder: Option<String>,
    /// The user that the sandbox ran for.
    user: Option<String>,
    verdict: Option<Verdict>,
    /// Words that must all be in the host, sandbox, folder, user, rule, reason or a secret's name.
    #[serde(default)]
    search: String,
    /// How many rows each list may have; 50 by default, and at most 1,000.
    most: Option<NonZeroU16>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Allow,
    Deny,
}

#[derive(Serialize, JsonSchema)]
struct Activity {
    allowed: u64,
    denied: u64,
    /// The seconds that each bar of the chart covers.
    step: i64,
    chart: Vec<Bar>,
    /// Decisions that differ only in their sandbox, time and secrets are one row. The latest is first.
    requests: Vec<Repeated>,
    /// How many such rows there are in all.
    distinct: usize,
    /// The hosts that were denied most.
    blocked: Vec<Blocked>,
    /// Which secrets were sent where. The latest is first.
    secrets: Vec<Used>,
    /// The folders and users that there are to filter by.
    folders: Vec<String>,
    users: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
struct Repeated {
    last: Decided,
    times: u64,
}

#[derive(Serialize, JsonSchema)]
struct Used {
    secret: String,
    last: Decided,
    times: u64,
}

pub(super) fn operations() -> Vec<Operation> {
    let about = "Sum up egress decisions over time, by host and by secret";
    vec![Operation::new(
        "audit.activity",
        "GET /v1/audit/activity 200",
        about,
        activity,
    )]
}

fn activity(call: &Call<'_>, filter: Filter) -> Result<Activity, Problem> {
    let for_this_call = parking_lot::Mutex::default();
    let kept = call.asker.daemon.as_ref().map(|daemon| &daemon.history);
    let mut history = kept.unwrap_or(&for_this_call).lock();
    history.catch_up(call.store)?;

    let mut chart = Chart::new(filter.period.map_or(DAY, Into::into).into());
    let fits = filter.test()?;
    let mut tallies = Vec::new();
    for (decision, moments) in history.iter().filter(|(decision, _)| fits(decision)) {
        tallies.extend(chart.count(decision, moments.iter().copied()));
    }
    let most = filter.most.map_or(USUAL_ROWS, |most| MAX_ROWS.min(most.get().into()));
    let mut requests = requests(&tallies);
    let distinct = requests.len();
    requests.truncate(most);
    Ok(Activity {
        allowed: chart.bars.iter().map(|[allowed, _]| allowed).sum(),
        denied: chart.bars.iter().map(|[_, denied]| denied).sum(),
        step: chart.step,
        chart: chart.into_bars(),
        requests: requests.into_iter().map(Repeated::from).collect(),
        distinct,
        blocked: most_blocked(call, &tallies)?,
        secrets: secrets(&tallies, most),
        folders: choices(&history, |decision| decision.folder.as_deref().unwrap_or_default()),
        users: choices(&history, |decision| &decision.user),
    })
}

fn requests<'a>(tallies: &[Tally<'a>]) -> Vec<Tally<'a>> {
    let keyed = tallies.iter().map(|tally| {
        let last = tally.last;
        let key = (
            &last.host,
            last.port,
            &last.folder,
            &last.user,
            &last.verdict,
            &last.why,
        );
        (key, *tally)
    });
    latest_first(keyed).into_iter().map(|(_, tally)| tally).collect()
}

fn most_blocked(call: &Call<'_>, tallies: &[Tally<'_>]) -> Result<Vec<Blocked>, Problem> {
    let denials = tallies.iter().filter(|tally| is_denial(tally.last));
    let mut hosts =
        latest_first(denials.map(|tally| ((&tally.last.folder, &tally.last.host, tally.last.port), *tally)));
    hosts.sort_by_key(|(_, tally)| Reverse(tally.times));
    let most = hosts.into_iter().take(MOST_BLOCKED);
    most.map(|(_, tally)| Blocked::of(call, tally.decision(), tally.times as i64))
        .collect()
}

fn secrets(tallies: &[Tally<'_>], most: usize) -> Vec<Used> {
    let keyed = tallies.iter().flat_map(|tally| {
        let last = tally.last;
        let names = last.secrets.iter();
        names.map(move |name| ((name, &last.host, &last.folder, &last.user), *tally))
    });
    let used = latest_first(keyed).into_iter().take(most);
    used.map(|((name, ..), tally)| Used {
        secret: name.clone(),
        last: tally.decision().into(),
        times: tally.times,
    })
    .collect()
}

fn choices(history: &History, field: fn(&Decision) -> &str) -> Vec<String> {
    let all = BTreeSet::from_iter(history.iter().map(|(decision, _)| field(decision)));
    let named = all.into_iter().filter(|name| !name.is_empty());
    named.take(MAX_ROWS).map(String::from).collect()
}

impl Filter {
    fn test(&self) -> Result<impl Fn(&Decision) -> bool, Problem> {
        let folder: Folder = parsed(self.folder.as_deref().unwrap_or_default())?;
        let words: Vec<_> = self.search.split_whitespace().map(str::to_lowercase).collect();
        Ok(move |decision: &Decision| {
            let own_folder = decision.folder.as_deref().unwrap_or_default();
            let below = own_folder.strip_prefix(folder.as_str());
            let has_words = || {
                let Decision {
                    host,
                    port,
                    sandbox,
                    user,
                    why,
                    ..
                } = decision;
                let secrets = decision.secrets.join(" ");
                let text = format!("{host}:{port} {sandbox} {own_folder} {user} {why} {secrets}").to_lowercase();
                words.iter().all(|word| text.contains(word))
            };
            (folder.is_global() || below.is_some_and(|below| below.is_empty() || below.starts_with('/')))
                && self.user.as_ref().is_none_or(|user| user.trim() == decision.user)
                && self
                    .verdict
                    .is_none_or(|verdict| (verdict == Verdict::Deny) == is_denial(decision))
                && (words.is_empty() || has_words())
        })
    }
}

impl From<Tally<'_>> for Repeated {
    fn from(tally: Tally<'_>) -> Self {
        Self {
            last: tally.decision().into(),
            times: tally.times,
        }
    }
}
