//! The operations that read the record of changes and of egress decisions.
//!
//! A host's name in a decision is text that a sandbox chose.

use crackbox_policy::{Folder, Mode, Policy, Rule, Target};
use crackbox_store::{Decision, Effect, Mutation, timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::operation::{Call, Operation};
use super::page::{After, Listed, Page};
use super::wording;
use crate::problem::Problem;

const PAGE_SIZE: u32 = 100;
const MOST_BLOCKED: u32 = 20;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Recent {
    /// Only denials.
    #[serde(default)]
    denied: bool,
    #[serde(default)]
    after: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Nothing {}

#[derive(Serialize, JsonSchema)]
struct Changed {
    id: i64,
    at: String,
    actor: String,
    via: String,
    operation: String,
    detail: String,
    /// The change in words.
    summary: String,
    /// What the summary leaves out of the detail.
    other_fields: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Decided {
    id: i64,
    at: String,
    sandbox: String,
    folder: Option<String>,
    via: String,
    host: String,
    port: u16,
    verdict: String,
    why: String,
    /// The user that the sandbox ran for.
    user: Option<String>,
    /// The names of the secrets that were swapped in.
    secrets: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Blocked {
    last: Decided,
    times: i64,
    /// The narrowest rule that would pass it, if one would.
    allow: Option<String>,
    /// Whether its folder has been given a rule for it since.
    allowed_since: bool,
}

#[derive(Serialize, JsonSchema)]
struct MostBlocked {
    blocked: Vec<Blocked>,
}

pub(super) fn operations() -> Vec<Operation> {
    vec![
        Operation::new(
            "audit.list",
            "GET /v1/audit 200",
            "List changes and who made them, the newest first",
            changes,
        ),
        Operation::new(
            "audit.decisions",
            "GET /v1/audit/decisions 200",
            "List egress decisions, the newest first",
            decisions,
        ),
        Operation::new(
            "audit.blocked",
            "GET /v1/audit/blocked 200",
            "Show the hosts that were denied most",
            blocked,
        ),
    ]
}

fn changes(call: &Call<'_>, After { after }: After) -> Result<Page<Changed>, Problem> {
    let mutations = call.store.mutations(id_bound(&after)?, PAGE_SIZE)?;
    Ok(Page::of(mutations.into_iter().map(Changed::from), PAGE_SIZE))
}

fn decisions(call: &Call<'_>, Recent { denied, after }: Recent) -> Result<Page<Decided>, Problem> {
    let decisions = call.store.decisions(id_bound(&after)?, denied, PAGE_SIZE)?;
    Ok(Page::of(decisions.into_iter().map(Decided::from), PAGE_SIZE))
}

fn blocked(call: &Call<'_>, _: Nothing) -> Result<MostBlocked, Problem> {
    let mut blocked = Vec::new();
    for (last, times) in call.store.most_denied(MOST_BLOCKED)? {
        blocked.push(Blocked::of(call, last, times)?);
    }
    Ok(MostBlocked { blocked })
}

impl Blocked {
    pub(super) fn of(call: &Call<'_>, last: Decision, times: i64) -> Result<Self, Problem> {
        let allow = narrowest_rule(&last);
        let folder: Option<Folder> = last.folder.as_deref().and_then(|folder| folder.parse().ok());
        let mut allowed_since = false;
        if let (Some(folder), Some(rule)) = (&folder, &allow) {
            for above in folder.lineage() {
                allowed_since |= call.store.has_rule(above, Effect::Allow, rule)?;
            }
        }
        Ok(Self {
            last: last.into(),
            times,
            allow: allow.map(|rule| rule.to_string()),
            allowed_since,
        })
    }
}

/// The sandbox chose the text, so it must not become a rule for subdomains, a glob, or an address that is not public.
fn narrowest_rule(decision: &Decision) -> Option<Rule> {
    let (method, rest) = decision.mend.rsplit_once(' ').unwrap_or(("", &decision.mend));
    let target = Target {
        host: decision.host.parse().ok()?,
        port: decision.port,
    };
    let open = Policy::new(Mode::Report);
    if let Some(addresses) = open.fixed_addresses(&target.host) {
        open.vet(&open.admit(&target).ok()?, addresses).ok()?;
    }
    if rest.contains('*') {
        return None;
    }
    format!("{method} ={rest}").parse().ok()
}

/// The newest come first, so a page holds the ids below its `after`.
fn id_bound(after: &str) -> Result<i64, Problem> {
    if after.is_empty() {
        return Ok(i64::MAX);
    }
    after
        .parse()
        .map_err(|_| Problem::bad_request("after must be a page's next"))
}

impl From<Mutation> for Changed {
    fn from(mutation: Mutation) -> Self {
        let (summary, other_fields) = wording::describe(&mutation.operation, &mutation.detail);
        Self {
            summary,
            other_fields,
            id: mutation.id,
            at: timestamp(mutation.at),
            actor: mutation.actor,
            via: mutation.via,
            operation: mutation.operation,
            detail: mutation.detail,
        }
    }
}

impl From<Decision> for Decided {
    fn from(decision: Decision) -> Self {
        Self {
            id: decision.id,
            at: timestamp(decision.at),
            sandbox: decision.sandbox,
            folder: decision.folder,
            via: decision.via,
            host: decision.host,
            port: decision.port,
            verdict: decision.verdict,
            why: decision.why,
            user: Some(decision.user).filter(|user| !user.is_empty()),
            secrets: decision.secrets,
        }
    }
}

impl Listed for Changed {
    const PLURAL: &'static str = "audit";

    fn cursor(&self) -> String {
        self.id.to_string()
    }
}

impl Listed for Decided {
    const PLURAL: &'static str = "decisions";

    fn cursor(&self) -> String {
        self.id.to_string()
    }
}
