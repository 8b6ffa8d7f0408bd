//! The operations that show what is running now: the sandboxes, and the routes with their backends' states.

use std::sync::atomic::Ordering::Relaxed;

use crackbox_store::{RouteFilter, now, timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::operation::{Call, Operation};
use super::page::{After, Listed, PAGE_SIZE, Page};
use crate::config::route::Route;
use crate::problem::Problem;
use crate::route::entry::Entry;

#[derive(Serialize, JsonSchema)]
struct Sandbox {
    id: String,
    /// What decisions call it.
    name: String,
    folder: Option<String>,
    user: Option<String>,
    started_at: String,
    /// Whether it is registered with a shared daemon, which cannot know if it is still running.
    is_registered: bool,
}

/// The fields of crackbox's stored registration that are no secret.
#[derive(Deserialize)]
struct Registration {
    name: String,
    folder: Option<String>,
    user: Option<String>,
    created_at: i64,
    expires_at: Option<i64>,
}

#[derive(Serialize, JsonSchema)]
struct InForce {
    route: Route,
    source: Source,
    /// Whether a stored route in the same place is hidden by this one.
    hides_stored: bool,
    /// How the backend's last exchange went.
    state: State,
    last_failure: Option<Failed>,
    /// This daemon's replies since it started or the route was added, by their class from 1xx to 5xx.
    replies: [u64; 5],
    /// The mean time until the head of a reply.
    mean_ms: u64,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Source {
    File,
    Store,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum State {
    Unused,
    Up,
    Failing,
    Down,
}

#[derive(Serialize, JsonSchema)]
struct Failed {
    at: String,
    why: String,
}

pub(super) fn operations() -> Vec<Operation> {
    vec![
        Operation::new(
            "audit.sandboxes",
            "GET /v1/audit/sandboxes 200",
            "List the running sandboxes",
            sandboxes,
        ),
        Operation::new(
            "audit.routes",
            "GET /v1/audit/routes 200",
            "List the routes in force, from the file and the store, with their traffic and their backends' states",
            routes,
        ),
    ]
}

fn sandboxes(call: &Call<'_>, After { after }: After) -> Result<Page<Sandbox>, Problem> {
    let mut all = Vec::new();
    for run in call.store.runs()? {
        all.push(Sandbox {
            id: run.id,
            name: run.name,
            folder: run.folder,
            user: run.user,
            started_at: timestamp(run.started_at),
            is_registered: false,
        });
    }
    for (id, document) in call.store.sandboxes(None)? {
        let known = document.ok().and_then(|json| serde_json::from_slice(&json).ok());
        let is_current = |known: &Registration| known.expires_at.is_none_or(|end| now() <= end);
        // crackbox serves no sandbox whose registration cannot be read.
        let Some(known) = known.filter(is_current) else {
            continue;
        };
        all.push(Sandbox {
            id,
            name: known.name,
            folder: known.folder,
            user: known.user,
            started_at: timestamp(known.created_at),
            is_registered: true,
        });
    }
    all.retain(|sandbox| sandbox.id > after);
    all.sort_by(|one, other| one.id.cmp(&other.id));
    Ok(Page::of(all, PAGE_SIZE))
}

fn routes(call: &Call<'_>, After { after }: After) -> Result<Page<InForce>, Problem> {
    let daemon = call.daemon()?;
    let settings = daemon.settings.get();
    let mut page = Vec::new();
    for entry in daemon.routes.after(&after).iter().take(PAGE_SIZE as usize) {
        let is_site = settings.sites.contains_key(&entry.place);
        let hides_stored = is_site && !call.store.routes(RouteFilter::Place(&entry.place))?.is_empty();
        page.push(InForce::of(entry, is_site, hides_stored));
    }
    Ok(Page::of(page, PAGE_SIZE))
}

impl InForce {
    fn of(entry: &Entry, is_site: bool, hides_stored: bool) -> Self {
        let (is_up, failure) = entry.health.read();
        let replies = entry.counts.replies.each_ref().map(|count| count.load(Relaxed));
        Self {
            route: entry.route.clone(),
            source: if is_site { Source::File } else { Source::Store },
            hides_stored,
            state: match &failure {
                _ if is_up => State::Up,
                Some(failure) if failure.was_answered => State::Failing,
                Some(_) => State::Down,
                None => State::Unused,
            },
            last_failure: failure.map(|failure| Failed {
                at: timestamp(failure.at),
                why: failure.why,
            }),
            replies,
            mean_ms: entry.counts.microseconds.load(Relaxed) / 1000 / replies.iter().sum::<u64>().max(1),
        }
    }
}

impl Listed for Sandbox {
    const PLURAL: &'static str = "sandboxes";

    fn cursor(&self) -> String {
        self.id.clone()
    }
}

impl Listed for InForce {
    const PLURAL: &'static str = "routes";

    fn cursor(&self) -> String {
        self.route.place()
    }
}
