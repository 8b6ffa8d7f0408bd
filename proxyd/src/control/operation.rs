//! One verb of one resource. It takes and gives JSON and knows nothing of HTTP, so every face serves it unchanged.

use std::cell::RefCell;
use std::sync::Arc;

use crackbox_policy::{Folder, group_matches};
use crackbox_store::{Store, Transaction, User};
use http::{Method, StatusCode};
use parking_lot::Mutex;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::history::History;
use crate::config::CurrentSettings;
use crate::config::document::from_value;
use crate::problem::Problem;
use crate::route::Routes;
use crate::users::hash_new_password;

/// Fields of an input that are, or may hold, a secret.
const UNRECORDED: [&str; 3] = ["value", "password", "headers"];

type Handler = Box<dyn Fn(&Call<'_>, Value) -> Result<Value, Problem> + Send + Sync>;

pub(crate) struct Operation {
    /// The name of its MCP tool, which is mostly `<resource>.<verb>`.
    pub(crate) name: &'static str,
    pub(crate) method: Method,
    /// It may end in one `{parameter}`, which is a field of the input.
    pub(crate) path: &'static str,
    pub(crate) about: &'static str,
    pub(crate) status: StatusCode,
    pub(crate) input: fn() -> Schema,
    pub(crate) output: fn() -> Schema,
    is_for_users: bool,
    sets_password: bool,
    handler: Handler,
}

/// Who asks, and on what condition.
#[derive(Clone, Default)]
pub(crate) struct Asker {
    pub(crate) sub: String,
    pub(crate) groups: Vec<String>,
    pub(crate) is_operator: bool,
    /// Whether they have the store or the admin socket, and so need no login.
    pub(crate) is_local: bool,
    /// The id of the session that they ask in, if they are in one.
    pub(crate) session: Option<String>,
    /// The face that was used, for the record of changes.
    pub(crate) via: &'static str,
    /// Where links to proxyd start.
    pub(crate) origin: String,
    /// The ETags of which one must be current for a change to be made.
    pub(crate) if_match: Option<String>,
    /// The running daemon, if it is the one that is asked.
    pub(crate) daemon: Option<Arc<Running>>,
}

/// What only a running daemon knows.
pub(crate) struct Running {
    pub(crate) routes: Arc<Routes>,
    pub(crate) settings: Arc<CurrentSettings>,
    pub(crate) history: Mutex<History>,
}

/// What a handler works with. If it fails, nothing that it wrote is kept.
pub(crate) struct Call<'a> {
    pub(crate) store: &'a Transaction<'a>,
    pub(crate) asker: &'a Asker,
    /// The hash of the input's `password`, for an operation that is `setting_a_password`.
    pub(crate) password_hash: Option<String>,
    /// The handler may leave the ETag of its result here.
    pub(crate) etag: RefCell<Option<String>>,
}

pub(crate) struct Outcome {
    pub(crate) value: Value,
    pub(crate) etag: Option<String>,
}

/// The output of an operation that has nothing to say.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Done {}

impl Operation {
    /// `request` is a method, a path and the status of success, as in `POST /v1/routes 201`.
    pub(crate) fn new<In, Out>(
        name: &'static str,
        request: &'static str,
        about: &'static str,
        handler: fn(&Call<'_>, In) -> Result<Out, Problem>,
    ) -> Self
    where
        In: DeserializeOwned + JsonSchema + 'static,
        Out: Serialize + JsonSchema + 'static,
    {
        let mut words = request.split(' ');
        let mut next_word = || words.next().unwrap_or_default();
        let method = next_word().parse().unwrap_or_default();
        let path = next_word();
        let status = next_word().parse().unwrap_or_default();
        let handler = move |call: &Call<'_>, input| {
            let output = handler(call, from_value(input)?)?;
            serde_json::to_value(output).map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))
        };
        Self {
            name,
            method,
            path,
            about,
            status,
            input: || schema::<In>(SchemaSettings::draft2020_12()),
            output: || schema::<Out>(SchemaSettings::draft2020_12().for_serialize()),
            is_for_users: false,
            sets_password: false,
            handler: Box::new(handler),
        }
    }

    /// Opens the operation to every user: its handler decides who may do what.
    pub(crate) fn for_users(self) -> Self {
        Self {
            is_for_users: true,
            ..self
        }
    }

    /// Has the input's `password` hashed before the transaction begins, since that is slow and writers take turns.
    pub(crate) fn setting_a_password(self) -> Self {
        Self {
            sets_password: true,
            ..self
        }
    }

    pub(crate) fn is_open_to(&self, asker: &Asker) -> bool {
        asker.is_operator || self.is_for_users
    }

    pub(crate) fn writes(&self) -> bool {
        self.method != Method::GET
    }

    /// Runs the handler in one transaction, with the record of it if it is a change. Blocks.
    pub(crate) fn run(&self, store: &Store, asker: &Asker, input: Value) -> Result<Outcome, Problem> {
        if !self.is_open_to(asker) {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                format!("{} is for operators", self.name),
            ));
        }
        let password = input["password"].as_str().filter(|_| self.sets_password);
        let password_hash = password.map(hash_new_password).transpose()?;
        let work = |store: &Transaction<'_>| {
            if self.writes() {
                store.record(&asker.sub, asker.via, self.name, &redacted(&input).to_string())?;
            }
            let call = Call {
                store,
                asker,
                password_hash,
                etag: RefCell::default(),
            };
            let value = (self.handler)(&call, input)?;
            Ok(Outcome {
                value,
                etag: call.etag.take(),
            })
        };
        if self.writes() {
            store.write(work)
        } else {
            store.read(work)
        }
    }
}

impl Call<'_> {
    pub(crate) fn require_operator(&self) -> Result<(), Problem> {
        if self.asker.is_operator {
            Ok(())
        } else {
            Err(Problem::new(StatusCode::FORBIDDEN, "that is for operators"))
        }
    }

    pub(crate) fn daemon(&self) -> Result<&Running, Problem> {
        let absent = || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "only a running proxyd knows that");
        self.asker.daemon.as_deref().ok_or_else(absent)
    }

    pub(crate) fn user(&self, sub: &str) -> Result<User, Problem> {
        self.store.user(sub)?.ok_or_else(no_such_user)
    }

    pub(crate) fn require_admin(&self, folder: &Folder) -> Result<(), Problem> {
        let administers = self.administered()?;
        if !administers(folder) {
            return Err(not_an_admin(folder));
        }
        Ok(())
    }

    /// A test of whether the asker administers a folder. An admin grant covers the folders that it matches and all
    /// below them, but never the global one.
    pub(crate) fn administered(&self) -> Result<impl Fn(&Folder) -> bool, Problem> {
        let grants = self.store.grants_of(&self.asker.sub)?;
        let is_operator = self.asker.is_operator;
        let covers = move |path: &str| {
            grants
                .iter()
                .any(|grant| grant.is_admin && group_matches(&grant.scope, path))
        };
        Ok(move |folder: &Folder| is_operator || folder.lineage().skip(1).any(&covers))
    }

    /// Checks `If-Match`. `current` gives the tag of what is about to change, if it exists.
    pub(crate) fn check_match(&self, current: impl FnOnce() -> Result<Option<String>, Problem>) -> Result<(), Problem> {
        let Some(listed) = &self.asker.if_match else {
            return Ok(());
        };
        let fits = |tag: String| {
            listed
                .split(',')
                .map(str::trim)
                .any(|wanted| wanted == "*" || wanted.trim_matches('"') == tag.trim_matches('"'))
        };
        let stale = || {
            Problem::new(
                StatusCode::PRECONDITION_FAILED,
                "it has changed since that ETag; read it again",
            )
        };
        if current()?.is_some_and(fits) {
            Ok(())
        } else {
            Err(stale())
        }
    }
}

pub(crate) fn no_such_user() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "no such user")
}

pub(crate) fn not_an_admin(folder: &Folder) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, format!("you do not administer {folder}"))
}

pub(crate) fn parsed<T: std::str::FromStr<Err: std::fmt::Display>>(text: &str) -> Result<T, Problem> {
    text.parse().map_err(Problem::bad_request)
}

fn redacted(input: &Value) -> Value {
    match input {
        Value::Object(fields) => {
            let mut shown = Map::new();
            for (key, value) in fields {
                let is_secret = UNRECORDED.contains(&key.as_str());
                shown.insert(key.clone(), if is_secret { "…".into() } else { redacted(value) });
            }
            Value::Object(shown)
        }
        Value::Array(items) => items.iter().map(redacted).collect(),
        plain => plain.clone(),
    }
}

fn schema<T: JsonSchema>(mut settings: SchemaSettings) -> Schema {
    settings.inline_subschemas = true;
    settings.meta_schema = None;
    settings.into_generator().into_root_schema_for::<T>()
}
