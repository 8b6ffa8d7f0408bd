//! proxyd's operations, run on the store directly, so that they work whether or not it is up.

use anyhow::Result;
use proxyd::Operator;
use serde_json::Value;

use crate::admin_client::{AdminClient, block_on};
use crate::instance::Instance;

pub(super) struct Control {
    operator: Operator,
    daemon: AdminClient,
}

impl Control {
    pub(super) fn open(instance: &Instance) -> Result<Self> {
        Ok(Self { operator: Operator::new(instance.open_store()?), daemon: AdminClient::of_proxyd(instance) })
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

    /// Every page.
    pub(super) fn list(&self, resource: &str, mut input: Value) -> Result<Vec<Value>> {
        let mut all = Vec::new();
        loop {
            let mut page = self.call(&format!("{resource}.list"), input.clone())?;
            all.extend(page[resource].as_array_mut().map(std::mem::take).unwrap_or_default());
            input["after"] = page["next"].take();
            if input["after"].is_null() {
                return Ok(all);
            }
        }
    }
}
