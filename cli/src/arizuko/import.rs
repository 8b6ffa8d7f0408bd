//! `arizuko import`: copies from the Go original's database, and says what it left.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use crackbox_policy::{Folder, Hosts, Rule};
use crackbox_store::legacy::{OldDatabase, OldRow};
use crackbox_store::{Effect, Scope, StoredRule, StoredSecret, Transaction, now, timestamp};
use zeroize::Zeroizing;

use super::control::{Control, recorded};
use crate::env_file;
use crate::instance::{Instance, keys_in};
use crate::links;
use crate::terminal::{inert, print};

/// Tables of the original that hold something a user would miss.
const NOT_READ: [&str; 3] = ["web_routes", "acl", "auth_users"];

#[derive(clap::Args)]
pub(super) struct Import {
    /// The instance to copy into; made on first use
    instance: String,
    /// Its messages.db or routd.db, which is left as it is
    database: PathBuf,
    /// The hosts of a secret, which the original did not record; without them it is stored but not used
    #[arg(long, value_name = "KEY=HOST[,HOST…]")]
    domain: Vec<String>,
    /// The original's .env, for its keys [default: this instance's keys]
    #[arg(long, value_name = "FILE")]
    old_env: Option<PathBuf>,
}

#[derive(Default)]
struct Report {
    rules: usize,
    secrets: usize,
    routes: usize,
    tokens: usize,
    /// Rows of any kind that were here already.
    present: usize,
    remarks: Vec<String>,
}

impl Import {
    pub(super) fn run(self) -> Result<()> {
        let instance = Instance::named(&self.instance)?;
        let hosts = self.hosts()?;
        let planted = links::remembered();
        planted.refuse_way_out("the database's path", &self.database)?;
        let store = instance.open_store()?;
        let mut keys = instance.keys()?;
        if let Some(old_env) = &self.old_env {
            planted.refuse("--old-env", old_env)?;
            keys.extend(keys_in(&env_file::read(old_env)?));
        }
        let old = OldDatabase::open(&self.database, &instance.folder)?;
        let rules = old.table("network_rules")?;
        let secrets = old.table("secrets")?;
        let routes = old.table("proxyd_routes")?;
        let tokens = old.table("route_tokens")?;
        ensure!(
            [&rules, &secrets, &routes, &tokens].iter().any(|table| table.is_some()),
            "{} has no rules, secrets, routes or tokens; try routd.db",
            self.database.display()
        );

        let mut report = Report::default();
        let detail = serde_json::json!({"database": self.database.to_string_lossy()});
        recorded(&store, "import", detail, |store| {
            for row in rules.iter().flatten() {
                report.import_rule(store, row)?;
            }
            for row in tokens.iter().flatten() {
                report.import_token(store, row)?;
            }
            for row in secrets.iter().flatten() {
                report.import_secret(store, row, &keys, &hosts)?;
            }
            Ok(())
        })?;
        let control = Control::open(&instance)?;
        for row in routes.iter().flatten() {
            report.import_route(&control, row);
        }
        for table in NOT_READ {
            let rows = old.table(table)?.map_or(0, |rows| rows.len());
            if rows > 0 {
                report.not_carried_over(format!("{rows} rows of {table}"));
            }
        }
        report.print()
    }

    /// The lists of hosts that `--domain` gives, by the name of their secret.
    fn hosts(&self) -> Result<HashMap<&str, Vec<String>>> {
        let mut hosts: HashMap<_, Vec<_>> = HashMap::new();
        for flag in &self.domain {
            let (name, list) = flag.split_once('=').context("write --domain KEY=HOST")?;
            hosts
                .entry(StoredSecret::checked_name(name)?)
                .or_default()
                .push(list.into());
        }
        Ok(hosts)
    }
}

impl Report {
    fn import_rule(&mut self, store: &Transaction<'_>, row: &OldRow) -> Result<()> {
        match old_rule(row) {
            Ok(rule) => {
                if store.add_rule(&rule)? {
                    self.rules += 1;
                } else {
                    self.present += 1;
                }
            }
            Err(why) => self.not_carried_over(format!("a rule of folder {:?}: {why}", row.text("folder"))),
        }
        Ok(())
    }

    fn import_token(&mut self, store: &Transaction<'_>, row: &OldRow) -> Result<()> {
        match super::token::old_token(row) {
            Ok(token) => {
                // Importing again must not bring back a link that was revoked here.
                let is_first_import = store.mark(&format!("imported token {}", token.token_hash))?;
                if is_first_import && store.add_token(&token)? {
                    self.tokens += 1;
                } else {
                    store.add_token_context(&token)?;
                    self.present += 1;
                }
            }
            Err(why) => self.not_carried_over(format!("a token of {:?}: {why}", row.text("jid"))),
        }
        Ok(())
    }

    fn import_route(&mut self, control: &Control, row: &OldRow) {
        match super::route::import(control, row) {
            Ok(true) => self.routes += 1,
            Ok(false) => self.present += 1,
            Err(why) => self.not_carried_over(format!("the route {:?}: {why}", row.text("path"))),
        }
    }

    fn import_secret(
        &mut self,
        store: &Transaction<'_>,
        row: &OldRow,
        keys: &[Zeroizing<String>],
        hosts: &HashMap<&str, Vec<String>>,
    ) -> Result<()> {
        let label = ["scope_kind", "scope_id", "key"]
            .map(|column| row.text(column))
            .join("/");
        let secret = match old_secret(row, keys, hosts) {
            Ok(secret) => secret,
            Err(why) => {
                self.not_carried_over(format!("{label}: {why}"));
                return Ok(());
            }
        };
        // One that is in use here is newer than the original's.
        let here = store.secrets(Some(secret.scope.as_str()))?;
        if here
            .iter()
            .any(|stored| stored.name == secret.name && !stored.hosts.is_empty())
        {
            self.present += 1;
            return Ok(());
        }
        store.set_secret(&secret)?;
        self.secrets += 1;
        if let Some(warning) = expiry_warning(row) {
            self.remarks.push(format!("will stop working: {label}: {warning}"));
        }
        if secret.hosts.is_empty() {
            self.remarks.push(format!(
                "stored but not in use: {label}: import again with --domain {}=HOST",
                secret.name
            ));
        }
        Ok(())
    }

    fn not_carried_over(&mut self, what: String) {
        self.remarks.push(format!("not carried over: {what}"));
    }

    fn print(&self) -> Result<()> {
        let mut text = format!(
            "imported {} rules, {} secrets, {} routes and {} tokens; {} were here already\n",
            self.rules, self.secrets, self.routes, self.tokens, self.present
        );
        for remark in &self.remarks {
            text += &inert(remark);
            text += "\n";
        }
        print(&text)
    }
}

fn old_rule(row: &OldRow) -> Result<StoredRule> {
    let folder: Folder = row.text("folder").parse()?;
    let rule: Rule = row.text("target").parse()?;
    let is_address = matches!(rule.hosts(), Hosts::Range(_));
    ensure!(
        !is_address,
        "the original ignored {rule}, and here it would open that address; allow it if you mean that"
    );
    Ok(StoredRule {
        created_at: row.time("created_at"),
        ..StoredRule::new(&folder, Effect::Allow, &rule, &row.text("created_by"))
    })
}

/// The original renews the OAuth tokens among its secrets. Only their present values come along.
fn expiry_warning(row: &OldRow) -> Option<String> {
    let has_end = !row.bytes("expires_at").is_empty();
    if !has_end && row.bytes("refresh_val").is_empty() {
        return None;
    }
    let end = row.time("expires_at");
    let when = if !has_end {
        "may expire".into()
    } else if end <= now() {
        format!("expired at {}", timestamp(end))
    } else {
        format!("expires at {}", timestamp(end))
    };
    Some(format!(
        "it is an OAuth token of {:?} that {when}, and is not renewed here; set a lasting key in its place",
        row.text("provider")
    ))
}

fn old_secret(row: &OldRow, keys: &[Zeroizing<String>], hosts: &HashMap<&str, Vec<String>>) -> Result<StoredSecret> {
    let scope = match row.text("scope_kind").as_str() {
        "folder" => Scope::folder(&row.text("scope_id").parse()?),
        "user" => Scope::user(&row.text("scope_id"))?,
        _ => bail!("it is neither a folder's nor a user's"),
    };
    let value = row
        .secret_value(keys)
        .context("no key opens it; give the original's .env with --old-env")?;
    let secret = StoredSecret {
        created_at: row.time("created_at"),
        ..StoredSecret::new(scope, &row.text("key"), &value)?
    };
    match hosts.get(secret.name.as_str()) {
        Some(hosts) => Ok(secret.for_hosts(hosts, &[])?),
        None => Ok(secret),
    }
}
