//! Serves operations over HTTP. The path's parameter, the query and the body together make up the input.

use std::collections::BTreeMap;

use crackbox_relay::body::Body;
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode, header};
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use super::catalog::OPERATIONS;
use super::operation::{Asker, Operation, Outcome};
use super::runner::Runner;
use crate::message::{header_text, query_pairs, read_api_body};
use crate::problem::Problem;
use crate::reply::{self, Reply};

/// An operation whose path fits a request's.
struct Candidate {
    operation: &'static Operation,
    /// The name and value of the path's `{parameter}`, if it has one.
    parameter: Option<(&'static str, String)>,
}

pub(super) async fn serve(runner: &Runner, mut asker: Asker, request: &Parts, body: Body) -> Reply {
    let method = if request.method == Method::HEAD {
        &Method::GET
    } else {
        &request.method
    };
    let candidates = candidates_at(request.uri.path());
    let Some(chosen) = candidates.iter().find(|candidate| candidate.operation.method == method) else {
        return no_such_operation(&candidates);
    };
    if request.headers.contains_key(header::IF_MATCH) {
        asker.if_match = Some(header_text(&request.headers, "if-match").unwrap_or_default().into());
    }
    let outcome = match chosen.read_input(request, body).await {
        Ok(input) => runner.run(chosen.operation, asker, input).await,
        Err(problem) => Err(problem),
    };
    match outcome {
        Ok(outcome) => success(chosen.operation.status, outcome),
        Err(problem) => failure(problem),
    }
}

pub(super) fn failure(Problem { status, text }: Problem) -> Reply {
    reply::json(status, &json!({"error": text}))
}

fn success(status: StatusCode, outcome: Outcome) -> Reply {
    let mut reply = match status {
        StatusCode::NO_CONTENT => reply::plain(status),
        _ => reply::json(status, &outcome.value),
    };
    if let Some(Ok(tag)) = outcome.etag.map(HeaderValue::try_from) {
        reply.headers_mut().insert(header::ETAG, tag);
    }
    reply
}

fn no_such_operation(candidates: &[Candidate]) -> Reply {
    const ADVICE: &str = "no such operation; see /openapi.json";
    if candidates.is_empty() {
        return failure(Problem::new(StatusCode::NOT_FOUND, ADVICE));
    }
    let mut reply = failure(Problem::new(StatusCode::METHOD_NOT_ALLOWED, ADVICE));
    let methods: Vec<_> = candidates
        .iter()
        .map(|candidate| candidate.operation.method.as_str())
        .collect();
    if let Ok(allowed) = methods.join(", ").parse() {
        reply.headers_mut().insert(header::ALLOW, allowed);
    }
    reply
}

fn candidates_at(path: &str) -> Vec<Candidate> {
    let mut candidates: Vec<_> = OPERATIONS
        .iter()
        .filter_map(|operation| Candidate::at(path, operation))
        .collect();
    // As in OpenAPI, a path that is spelled out wins over one with a parameter.
    let is_spelled_out = |candidate: &Candidate| candidate.parameter.is_none();
    if candidates.iter().any(is_spelled_out) {
        candidates.retain(is_spelled_out);
    }
    candidates
}

impl Candidate {
    /// `None` if the path is not this operation's.
    fn at(path: &str, operation: &'static Operation) -> Option<Self> {
        let Some((prefix, name)) = operation.path.split_once('{') else {
            return (operation.path == path).then_some(Self {
                operation,
                parameter: None,
            });
        };
        let escaped = path.strip_prefix(prefix).filter(|rest| !rest.is_empty())?;
        let value = percent_decode_str(escaped).decode_utf8_lossy().into_owned();
        Some(Self {
            operation,
            parameter: Some((name.trim_end_matches('}'), value)),
        })
    }

    /// The path's parameter wins over the query, and the query over the body.
    async fn read_input(&self, request: &Parts, body: Body) -> Result<Value, Problem> {
        let mut fields = self.fields_in(&read_api_body(body).await?)?;
        let mut texts: BTreeMap<String, String> = query_pairs(&request.uri).into_owned().collect();
        if let Some((name, text)) = &self.parameter {
            texts.insert((*name).into(), text.clone());
        }
        let schema = (self.operation.input)();
        for (name, text) in texts {
            let value = value_of(text, &schema.as_value()["properties"][&name]["type"]);
            fields.insert(name, value);
        }
        Ok(fields.into())
    }

    fn fields_in(&self, body: &[u8]) -> Result<Map<String, Value>, String> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        if body.is_empty() && matches!(self.operation.method, Method::GET | Method::DELETE) {
            return Ok(Map::new());
        }
        // The parser's own words could quote a secret.
        serde_json::from_slice(body).map_err(|error| {
            format!(
                "the body is not a JSON object, at line {} column {}",
                error.line(),
                error.column()
            )
        })
    }
}

/// A URL holds only text, so where the schema's `type` wants something else the text is read as JSON.
fn value_of(text: String, wanted: &Value) -> Value {
    let wants_text = wanted.is_null() || wanted == "string" || wanted[0] == "string";
    // A query leaves a field out instead of sending null.
    if !wants_text
        && text != "null"
        && let Ok(value) = serde_json::from_str(&text)
    {
        return value;
    }
    text.into()
}
