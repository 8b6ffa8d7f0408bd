//! `arizuko route`: proxyd's routes, through the same operations as `/v1/routes`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::{Map, Value, json};

use super::control::{Control, lifted};
use crate::instance::Instance;
use crate::links;
use crate::listing::Listing;
use crate::terminal::{inert, print};
use crate::text_file;

/// The group of a route that `apply` brought, unless it names its own.
const FILE_GROUP: &str = "file:";

#[derive(clap::Subcommand)]
pub(super) enum Verb {
    /// Show every stored route
    List(Listing),
    /// Show the routes that a running proxyd serves, those of its file too, with their backends' states
    Status(Listing),
    /// Show one route as JSON
    Get(Selector),
    /// Add a route
    #[command(alias = "add")]
    Create {
        /// A prefix if it ends in a slash
        path: String,
        #[command(flatten)]
        fields: Fields,
    },
    /// Change some fields of a route
    #[command(alias = "patch")]
    Update {
        /// Its id or path
        route: String,
        #[command(flatten)]
        fields: Fields,
    },
    /// Delete a route
    Delete(Selector),
    /// Delete every route of a group
    DeleteGroup {
        /// As given to --group
        group: String,
    },
    /// Make the changes in a JSON file, all or none
    Batch {
        /// With the lists delete_groups, delete, update, put and create
        file: PathBuf,
    },
    /// Make the routes match the [[proxyd_route]] blocks of the TOML files in a folder
    Apply {
        /// The directory of those files
        folder: PathBuf,
    },
}

#[derive(clap::Args, serde::Serialize)]
pub(super) struct Selector {
    /// Its id or path
    route: String,
    /// To choose among routes with one path
    #[arg(long)]
    host: Option<String>,
    /// To choose among routes with one path
    #[arg(long)]
    listener: Option<String>,
}

#[derive(clap::Args, serde::Serialize)]
pub(super) struct Fields {
    /// Where requests go: http://, https:// or h2c://
    #[arg(long, value_name = "URL")]
    backend: Option<String>,
    /// Who may come in
    #[arg(long, value_name = "public|optional|user|operator|basic|bearer|forward")]
    auth: Option<String>,
    /// A name to find it by
    #[arg(long)]
    id: Option<String>,
    /// A name to delete it by, with others
    #[arg(long)]
    group: Option<String>,
    /// Only for this host, as in app.example.com or *.example.com
    #[arg(long)]
    host: Option<String>,
    /// Only on this listener [default: main]
    #[arg(long)]
    listener: Option<String>,
    /// Take the route's path off before forwarding
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    strip_prefix: Option<bool>,
    /// Let in only members of one of these
    #[arg(long, value_name = "GROUP", value_delimiter = ',')]
    require_groups: Option<Vec<String>>,
    /// Any other field, as JSON or as text; null takes it away
    #[arg(long, value_name = "FIELD=VALUE")]
    #[serde(skip)]
    set: Vec<String>,
}

impl Verb {
    pub(super) fn run(self, instance: &Instance) -> Result<()> {
        let control = Control::open(instance)?;
        let shown = match self {
            Self::List(listing) => {
                let columns = ["path", "host", "listener", "auth", "backend", "id", "group"];
                return listing.print(control.list("routes", json!({}))?, &columns, "no routes");
            }
            Self::Status(listing) => {
                let rows = control.pages_of_daemon("/v1/audit/routes", "routes", json!({}))?;
                let columns = ["path", "host", "listener", "source", "backend", "state", "mean_ms"];
                return listing.print(
                    rows.into_iter().map(|row| lifted(row, "route")).collect(),
                    &columns,
                    "no routes",
                );
            }
            Self::Get(selector) => control.call("routes.get", json!(selector))?,
            Self::Create { path, fields } => control.change("routes.create", fields.with("path", path)?)?,
            Self::Update { route, fields } => control.change("routes.update", fields.with("route", route)?)?,
            Self::Delete(selector) => {
                // The look-up fails for a route that is not there, which the deletion would not.
                control.call("routes.get", json!(selector))?;
                control.change("routes.delete", json!(selector))?;
                return print(&format!("deleted {}\n", inert(&selector.route)));
            }
            Self::DeleteGroup { group } => control.change("routes.delete_group", json!({"group": group}))?,
            Self::Batch { file } => {
                links::remembered().refuse_way_out("the batch's path", &file)?;
                let text = text_file::read(&file)?;
                let batch = serde_json::from_str(&text).with_context(|| file.display().to_string())?;
                control.change("routes.batch", batch)?
            }
            Self::Apply { folder } => return apply(&control, instance, &folder),
        };
        print(&format!("{shown:#}\n"))
    }
}

impl Fields {
    /// The input of an operation: the fields that were given, and `key`, which says what route is meant.
    fn with(self, key: &str, value: String) -> Result<Value> {
        let mut fields: Map<String, Value> = serde_json::from_value(json!(self))?;
        fields.retain(|_, value| !value.is_null());
        for pair in &self.set {
            let (name, text) = pair.split_once('=').context("write --set FIELD=VALUE")?;
            let value = serde_json::from_str(text).unwrap_or_else(|_| Value::from(text));
            fields.insert(name.trim().replace('-', "_"), value);
        }
        fields.insert(key.into(), value.into());
        Ok(fields.into())
    }
}

/// Routes that an earlier `apply` brought go if their block has gone, or its variable is no longer set.
fn apply(control: &Control, instance: &Instance, folder: &Path) -> Result<()> {
    links::remembered().refuse_way_out("the folder's path", folder)?;
    let variables = instance.variables()?;
    let present = control.list("routes", json!({}))?;
    let groups = present
        .iter()
        .filter_map(|route| route["group"].as_str())
        .filter(|group| group.starts_with(FILE_GROUP));
    let mut put: Vec<Value> = Vec::new();
    let mut delete = Vec::new();
    let mut remarks = String::new();
    for (file, mut route) in proxyd::routes_in_folder(folder)? {
        let path = route["path"].as_str().unwrap_or_default().to_owned();
        if let Some(gate) = route["gated_by"].as_str().filter(|gate| !variables.contains_key(*gate)) {
            remarks += &(inert(&format!("left out {path} of {file}: {gate} is not set")) + "\n");
            let stale = present
                .iter()
                .find(|stored| same_place(stored, &route) && stored["gated_by"] == gate);
            if let Some(stale) = stale {
                delete.push(json!({
                    "path": path,
                    "host": stale["host"].as_str().unwrap_or_default(),
                    "listener": stale["listener"].as_str().unwrap_or_default(),
                }));
            }
            continue;
        }
        anyhow::ensure!(
            !put.iter().any(|other| same_place(other, &route)),
            "{file}: another block has {path} too"
        );
        if route["group"].is_null() {
            route["group"] = format!("{FILE_GROUP}{file}").into();
        }
        put.push(route);
    }
    let count = put.len();
    control.change(
        "routes.batch",
        json!({"delete_groups": Vec::from_iter(groups), "delete": delete, "put": put}),
    )?;
    print(&format!("applied {count} routes\n{remarks}"))
}

fn same_place(one: &Value, other: &Value) -> bool {
    ["listener", "host", "path"].iter().all(|key| one[key] == other[key])
}

/// Adds a row of the original's `proxyd_routes`, and returns whether it was new.
pub(super) fn import(control: &Control, row: &crackbox_store::legacy::OldRow) -> Result<bool> {
    let selector = json!({"path": row.text("path"), "host": "", "listener": ""});
    if control.call("routes.get", selector).is_ok() {
        return Ok(false);
    }
    let redirect_to = row.text("redirect_to");
    let route = json!({
        "path": row.text("path"),
        "backend": if redirect_to.is_empty() { row.text("backend") } else { String::new() },
        "redirect_to": redirect_to,
        "auth": row.text("auth"),
        "gated_by": row.text("gated_by"),
        "strip_prefix": !matches!(&*row.text("strip_prefix"), "" | "0"),
        "preserve_headers": serde_json::from_str::<Value>(&row.text("preserve_headers")).unwrap_or_default(),
        // The original always sent the backend's own name as the host.
        "rewrite_host": true,
    });
    control.change("routes.create", route)?;
    Ok(true)
}
