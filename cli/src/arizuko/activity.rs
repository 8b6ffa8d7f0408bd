//! `arizuko activity`, which shows what the dashboard's pages of activity and changes show.

use anyhow::Result;
use serde_json::json;

use super::control::{Control, items, lifted};
use crate::instance::Instance;
use crate::listing::Listing;

#[derive(clap::Subcommand)]
pub(super) enum Verb {
    /// Show what sandboxes reached and were refused, with repeats folded
    Requests(Filtered),
    /// Show which secrets were sent where
    Secrets(Filtered),
    /// Show how many requests were allowed and denied over time
    Chart(Filtered),
    /// Show the sandboxes that are running
    Sandboxes(Listing),
    /// Show the latest 100 changes, and who made them
    Changes(Listing),
}

#[derive(clap::Args, serde::Serialize)]
pub(super) struct Filtered {
    /// How far to look back, as in 30m, 8h or 7d
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = crackbox::load::seconds)]
    period: u32,
    /// Only this folder and those below it
    #[arg(long)]
    folder: Option<String>,
    /// Only sandboxes that ran for this user
    #[arg(long, value_name = "SUB")]
    user: Option<String>,
    /// Only what was allowed, or denied
    #[arg(long, value_name = "allow|deny")]
    verdict: Option<String>,
    /// Words that must all be in the host, sandbox, folder, user, rule, reason or a secret's name
    #[arg(long, value_name = "WORDS", default_value = "", hide_default_value = true)]
    search: String,
    /// How many rows to show, up to 1,000
    #[arg(long, value_name = "N", default_value_t = 50)]
    most: u16,
    #[command(flatten)]
    #[serde(skip)]
    listing: Listing,
}

impl Verb {
    pub(super) fn run(self, instance: &Instance) -> Result<()> {
        let control = Control::open(instance)?;
        match self {
            Self::Requests(filter) => {
                let columns = ["at", "verdict", "host", "port", "folder", "user", "times", "why"];
                filter.print(&control, "requests", &columns)
            }
            Self::Secrets(filter) => filter.print(
                &control,
                "secrets",
                &["at", "secret", "host", "folder", "user", "times"],
            ),
            Self::Chart(filter) => filter.print(&control, "chart", &["at", "allowed", "denied"]),
            Self::Sandboxes(listing) => {
                let rows = control.pages("audit.sandboxes", "sandboxes", json!({}))?;
                listing.print(rows, &["name", "folder", "user", "started_at"], "no sandboxes")
            }
            Self::Changes(listing) => {
                let rows = items(control.call("audit.list", json!({}))?, "audit");
                listing.print(rows, &["at", "actor", "via", "summary"], "no changes")
            }
        }
    }
}

impl Filtered {
    fn print(&self, control: &Control, list: &str, columns: &[&str]) -> Result<()> {
        let rows = items(control.call("audit.activity", json!(self))?, list);
        self.listing.print(
            rows.into_iter().map(|row| lifted(row, "last")).collect(),
            columns,
            "nothing",
        )
    }
}
