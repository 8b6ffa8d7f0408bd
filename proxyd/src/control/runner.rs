//! Runs operations inside the daemon, where a change must be in force before it is reported as done.

use std::sync::Arc;

use http::StatusCode;
use serde_json::Value;

use super::operation::{Asker, Operation, Outcome, Running};
use crate::mirror::Mirror;
use crate::problem::Problem;

pub(crate) struct Runner {
    pub(crate) mirror: Arc<Mirror>,
    pub(crate) daemon: Arc<Running>,
}

impl Runner {
    pub(super) async fn run(
        &self,
        operation: &'static Operation,
        mut asker: Asker,
        input: Value,
    ) -> Result<Outcome, Problem> {
        asker.daemon = Some(self.daemon.clone());
        let mirror = self.mirror.clone();
        let running = tokio::task::spawn_blocking(move || {
            let outcome = operation.run(&mirror.store, &asker, input)?;
            if operation.writes()
                && let Err(error) = mirror.catch_up()
            {
                let text = format!("it is stored, but not yet in force: {error}");
                return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, text));
            }
            Ok(outcome)
        });
        running
            .await
            .map_err(|_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "it failed"))?
    }
}
