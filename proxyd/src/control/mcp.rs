//! Serves operations as MCP tools. There is no session: each request is authenticated anew.

use std::sync::Arc;

use crackbox_mcp::{Tool, Tools};
use crackbox_relay::body::{self, Body};
use futures_util::future::BoxFuture;
use http::request::Parts;
use serde_json::{Value, json};

use super::catalog::{self, OPERATIONS};
use super::operation::{Asker, Operation};
use super::rest;
use super::runner::Runner;
use crate::message::{query_pairs, read_api_body};
use crate::problem::Problem;
use crate::reply::Reply;

struct AskersTools {
    runner: Arc<Runner>,
    asker: Asker,
    lists_portable_names: bool,
}

pub(super) fn serve(runner: Arc<Runner>, asker: Asker, request: Parts, content: Body) -> BoxFuture<'static, Reply> {
    Box::pin(async move {
        let answering = async {
            let tools = Arc::new(AskersTools {
                runner,
                asker: Asker { via: "mcp", ..asker },
                lists_portable_names: wants_portable_names(&request)?,
            });
            let request = http::Request::from_parts(request, read_api_body(content).await?);
            Ok(crackbox_mcp::serve(tools, request).await.map(body::boxed))
        };
        answering.await.unwrap_or_else(rest::failure)
    })
}

fn wants_portable_names(request: &Parts) -> Result<bool, Problem> {
    match query_pairs(&request.uri).find(|(name, _)| name == "names") {
        None => Ok(false),
        Some((_, names)) if names == "portable" => Ok(true),
        Some(_) => Err(Problem::bad_request("write names=portable, or leave names out")),
    }
}

impl Tools for AskersTools {
    fn server(&self) -> (&'static str, &'static str) {
        ("proxyd", env!("CARGO_PKG_VERSION"))
    }

    fn list(&self) -> Vec<Tool> {
        OPERATIONS
            .iter()
            .filter(|operation| operation.is_open_to(&self.asker))
            .map(|operation| tool(operation, self.lists_portable_names))
            .collect()
    }

    fn call(&self, name: &str, input: Value) -> Option<BoxFuture<'_, Result<Value, String>>> {
        let operation = catalog::named(name)?;
        Some(Box::pin(async move {
            match self.runner.run(operation, self.asker.clone(), input).await {
                Ok(outcome) => Ok(outcome.value),
                Err(problem) => Err(json!({"error": problem.text, "status": problem.status.as_u16()}).to_string()),
            }
        }))
    }
}

fn tool(operation: &Operation, is_portable: bool) -> Tool {
    let object = |schema: schemars::Schema| schema.as_object().cloned().unwrap_or_default();
    Tool {
        name: if is_portable {
            catalog::portable(operation.name)
        } else {
            operation.name.into()
        },
        about: operation.about,
        input_schema: object((operation.input)()),
        output_schema: object((operation.output)()),
        is_read_only: !operation.writes(),
    }
}
