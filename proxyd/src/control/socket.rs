//! Serves the admin socket: REST and MCP with no login, and what only this machine may ask.

use std::sync::Arc;

use crackbox_relay::body::{self, BoxError};
use http::{Request, StatusCode};
use hyper::body::Incoming;
use serde_json::json;
use tokio::task::spawn_blocking;

use super::operation::Asker;
use super::runner::Runner;
use super::{mcp, rest};
use crate::config::CurrentSettings;
use crate::error::Error;
use crate::metrics::Metrics;
use crate::problem::Problem;
use crate::reload::Reloader;
use crate::reply::{self, Reply};

pub(crate) struct AdminSocket {
    pub(crate) settings: Arc<CurrentSettings>,
    pub(crate) runner: Arc<Runner>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) reloader: Arc<Reloader>,
}

impl AdminSocket {
    pub(crate) async fn serve(self: Arc<Self>, request: Request<Incoming>) -> Result<Reply, BoxError> {
        let (request, content) = request.into_parts();
        let content = body::boxed(content);
        Ok(match (request.method.as_str(), request.uri.path()) {
            ("GET", "/metrics" | "/v1/metrics") => self.metrics.render(),
            ("POST", "/reload") => report(spawn_blocking(move || self.reloader.reload()).await?),
            ("POST", "/catch-up") => report(spawn_blocking(move || self.catch_up()).await?),
            (_, "/mcp") => mcp::serve(self.runner.clone(), self.asker(), request, content).await,
            _ => rest::serve(&self.runner, self.asker(), &request, content).await,
        })
    }

    /// Answers as a reload does, with no warnings.
    fn catch_up(&self) -> Result<Vec<String>, Error> {
        self.runner.mirror.catch_up()?;
        Ok(Vec::new())
    }

    fn asker(&self) -> Asker {
        Asker {
            sub: "unix:socket".into(),
            is_operator: true,
            is_local: true,
            via: "rest",
            origin: self.settings.get().login.public_url.clone().unwrap_or_default(),
            ..Asker::default()
        }
    }
}

fn report(outcome: Result<Vec<String>, Error>) -> Reply {
    match outcome {
        Ok(warnings) => reply::json(StatusCode::OK, &json!({"warnings": warnings})),
        Err(error) => rest::failure(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, error)),
    }
}
