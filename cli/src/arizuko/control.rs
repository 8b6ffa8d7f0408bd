//! proxyd's operations, run on the store directly, so that they work whether or not it is up.

use anyhow::Result;
use crackbox_store::{Store, Transaction};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use proxyd::Operator;
use serde_json::Value;

use crate::admin_client::{AdminClient, block_on};
use crate::instance::Instance;

pub(super) struct Control {
    operator: Operator,
    daemon: AdminClient,
}

/// A write that is recorded with who made it, as an operation's is.
pub(super) fn recorded<T>(
    store: &Store,
    operation: &str,
    detail: Value,
    work: impl FnOnce(&Transaction<'_>) -> Result<T>,
) -> Result<T> {
    store.write(|store| {
        store.record(&actor(), "cli", operation, &detail.to_string())?;
        work(store)
    })
}

/// Who the history says made a change: the user who runs this command.
fn actor() -> String {
    let uid = nix::unistd::getuid();
    match nix::unistd::User::from_uid(uid) {
        Ok(Some(user)) => format!("unix:{}", user.name),
        _ => format!("unix:{uid}"),
    }
}

impl Control {
    pub(super) fn open(instance: &Instance) -> Result<Self> {
        let base_url = instance.variable("AUTH_BASE_URL")?.unwrap_or_default();
        let origin = base_url.trim().trim_end_matches('/');
        Ok(Self {
            operator: Operator::new(instance.open_store()?, &actor(), origin),
            daemon: AdminClient::of_proxyd(instance),
        })
    }

    pub(super) fn call(&self, operation: &str, input: Value) -> Result<Value> {
        Ok(self.operator.call(operation, input)?)
    }

    /// A running proxyd would notice within a second; telling it makes the very next request see the change.
    pub(super) fn change(&self, operation: &str, input: Value) -> Result<Value> {
        let output = self.call(operation, input)?;
        let _ = block_on(self.daemon.call(http::Method::POST, "/catch-up", &Value::Null));
        Ok(output)
    }

    /// All items of a resource such as `routes`.
    pub(super) fn list(&self, resource: &str, input: Value) -> Result<Vec<Value>> {
        self.pages(&format!("{resource}.list"), resource, input)
    }

    /// Calls `operation` until it has no next page, and gathers the lists under `key`.
    pub(super) fn pages(&self, operation: &str, key: &str, input: Value) -> Result<Vec<Value>> {
        gather(key, input, |input| self.call(operation, input.clone()))
    }

    /// As `pages`, for what only a running proxyd knows. The fields of `input` are texts.
    pub(super) fn pages_of_daemon(&self, path: &str, key: &str, input: Value) -> Result<Vec<Value>> {
        gather(key, input, |input| {
            let fields = input.as_object().into_iter().flatten();
            let pair = |(name, value): (&String, &Value)| {
                format!(
                    "{name}={}",
                    utf8_percent_encode(value.as_str().unwrap_or_default(), NON_ALPHANUMERIC)
                )
            };
            let target = format!("{path}?{}", Vec::from_iter(fields.map(pair)).join("&"));
            let answer = block_on(self.daemon.call(http::Method::GET, &target, &Value::Null))?;
            Ok(serde_json::from_str(&answer)?)
        })
    }
}

fn gather(key: &str, mut input: Value, page_for: impl Fn(&Value) -> Result<Value>) -> Result<Vec<Value>> {
    let mut all = Vec::new();
    loop {
        let mut page = page_for(&input)?;
        input["after"] = page["next"].take();
        all.append(&mut items(page, key));
        if input["after"].is_null() {
            return Ok(all);
        }
    }
}

/// The list under `key` in an operation's output.
pub(super) fn items(mut output: Value, key: &str) -> Vec<Value> {
    output[key].as_array_mut().map(std::mem::take).unwrap_or_default()
}

/// A row with the fields of its object `key` among its own, so that they can be columns.
pub(super) fn lifted(mut row: Value, key: &str) -> Value {
    if let Some(fields) = row.as_object_mut()
        && let Some(Value::Object(inner)) = fields.remove(key)
    {
        fields.extend(inner);
    }
    row
}
