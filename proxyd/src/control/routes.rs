//! The operations on routes: one at a time, by group, or in a batch.

use std::borrow::Cow;

use crackbox_store::{RouteFilter, Store, StoreError, StoredRoute, Transaction};
use http::StatusCode;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::operation::{Call, Done, Operation};
use super::page::{After, Listed, PAGE_SIZE, Page};
use crate::config::document::{from_value, parse_route};
use crate::config::route::Route;
use crate::config::route::canonical::{canonical_host, canonical_listener, canonical_path, canonical_route};
use crate::config::route::reachable::check_reachable;
use crate::crypto::sha256_hex;
use crate::problem::Problem;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Selector {
    /// Its id or its path.
    route: Option<String>,
    /// Its path, if `route` is not given.
    path: Option<String>,
    /// To choose among routes with one path.
    host: Option<String>,
    listener: Option<String>,
}

/// A selector and the fields to change; null takes one away.
#[derive(Deserialize)]
struct Patch(Map<String, Value>);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Group {
    group: String,
}

/// Applied in the order delete_groups, delete, update, put, create.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Batch {
    delete_groups: Vec<String>,
    delete: Vec<Named>,
    update: Vec<Patch>,
    /// Created, or replacing what is in their place.
    put: Vec<Route>,
    create: Vec<Route>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(
    untagged,
    expecting = "expected an id, a path, or an object with path, host and listener"
)]
enum Named {
    IdOrPath(String),
    Selected(Selector),
}

#[derive(Serialize, JsonSchema)]
struct Counted {
    deleted: usize,
    written: usize,
}

/// What saving a route does about one that is in its place.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfTaken {
    Refuse,
    Replace,
}

pub(super) fn operations() -> Vec<Operation> {
    vec![
        Operation::new("routes.list", "GET /v1/routes 200", "List routes", list),
        Operation::new("routes.create", "POST /v1/routes 201", "Add a route", create),
        Operation::new(
            "routes.delete_group",
            "DELETE /v1/routes 200",
            "Delete every route of a group",
            delete_group,
        ),
        Operation::new(
            "routes.batch",
            "POST /v1/routes/batch 200",
            "Make several changes, all or none",
            batch,
        ),
        Operation::new("routes.get", "GET /v1/routes/{route} 200", "Show a route", get),
        Operation::new(
            "routes.update",
            "PATCH /v1/routes/{route} 200",
            "Change some fields of a route",
            update,
        ),
        Operation::new(
            "routes.delete",
            "DELETE /v1/routes/{route} 204",
            "Delete a route, and end its streams",
            delete,
        ),
    ]
}

/// `PROXYD_ROUTES_JSON` counts once: at the first boot, or at a later one if there has never been a route to keep.
pub(crate) fn seed(store: &Store, routes: Option<&[Route]>) -> Result<(), StoreError> {
    store.write(|store| {
        let is_first_boot = store.mark("proxyd booted")?;
        let is_fresh = is_first_boot || store.routes(RouteFilter::After("", 1))?.is_empty();
        let Some(routes) = routes else { return Ok(()) };
        let is_first_seed = store.mark("routes seeded")?;
        if !(is_first_seed && is_fresh) {
            tracing::info!(
                "PROXYD_ROUTES_JSON is read at the first boot only; change routes with `arizuko route` or /v1/routes"
            );
            return Ok(());
        }
        for route in routes {
            if store.routes(RouteFilter::Place(&route.place()))?.is_empty()
                && store.routes(RouteFilter::Id(&route.id))?.is_empty()
            {
                write(store, route)?;
            }
        }
        Ok(())
    })
}

fn list(call: &Call<'_>, After { after }: After) -> Result<Page<Route>, Problem> {
    let rows = call.store.routes(RouteFilter::After(&after, PAGE_SIZE))?;
    call.etag.replace(table_etag(call)?);
    let routes: Result<Vec<_>, _> = rows.iter().map(|(_, document)| parse_stored(document)).collect();
    Ok(Page::of(routes?, PAGE_SIZE))
}

fn get(call: &Call<'_>, selector: Selector) -> Result<Route, Problem> {
    let (_, document) = selector.find(call)?.ok_or_else(no_such_route)?;
    call.etag.replace(Some(etag_of(&document)));
    parse_stored(&document)
}

fn create(call: &Call<'_>, route: Route) -> Result<Route, Problem> {
    call.check_match(|| table_etag(call))?;
    save(call, route, IfTaken::Refuse)
}

fn update(call: &Call<'_>, patch: Patch) -> Result<Route, Problem> {
    let (place, document) = patch.selector()?.find(call)?.ok_or_else(no_such_route)?;
    call.check_match(|| Ok(Some(etag_of(&document))))?;
    patch.apply(call, &place, &document)
}

fn delete(call: &Call<'_>, selector: Selector) -> Result<Done, Problem> {
    let found = selector.find(call)?;
    call.check_match(|| Ok(found.as_ref().map(|(_, document)| etag_of(document))))?;
    if let Some((place, _)) = found {
        call.store.delete_route(&place)?;
    }
    Ok(Done {})
}

fn delete_group(call: &Call<'_>, Group { group }: Group) -> Result<Counted, Problem> {
    batch(
        call,
        Batch {
            delete_groups: vec![group],
            ..Batch::default()
        },
    )
}

fn batch(call: &Call<'_>, batch: Batch) -> Result<Counted, Problem> {
    call.check_match(|| table_etag(call))?;
    let written = batch.update.len() + batch.put.len() + batch.create.len();
    let mut deleted = 0;
    for group in &batch.delete_groups {
        for (place, _) in call.store.routes(RouteFilter::Group(group.trim()))? {
            deleted += usize::from(call.store.delete_route(&place)?);
        }
    }
    for named in batch.delete {
        let selector = match named {
            Named::IdOrPath(route) => Selector {
                route: Some(route),
                ..Selector::default()
            },
            Named::Selected(selector) => selector,
        };
        if let Some((place, _)) = selector.find(call)? {
            deleted += usize::from(call.store.delete_route(&place)?);
        }
    }
    for patch in batch.update {
        let (place, document) = patch.selector()?.find(call)?.ok_or_else(no_such_route)?;
        patch.apply(call, &place, &document)?;
    }
    for route in batch.put {
        save_in_batch(call, route, IfTaken::Replace)?;
    }
    for route in batch.create {
        save_in_batch(call, route, IfTaken::Refuse)?;
    }
    call.etag.replace(table_etag(call)?);
    Ok(Counted { deleted, written })
}

/// As `save`, but an error says which of the batch's routes is at fault.
fn save_in_batch(call: &Call<'_>, route: Route, if_taken: IfTaken) -> Result<Route, Problem> {
    let path = route.path.clone();
    save(call, route, if_taken).map_err(|problem| Problem::new(problem.status, format!("{path:?}: {}", problem.text)))
}

fn save(call: &Call<'_>, route: Route, if_taken: IfTaken) -> Result<Route, Problem> {
    let route = canonical_route(route)?;
    let place = route.place();
    // A route that is stored already can still be changed, and `apply` can put it again.
    let is_new = call.store.routes(RouteFilter::Place(&place))?.is_empty();
    let settings = call.asker.daemon.as_ref().map(|daemon| daemon.settings.get());
    if is_new {
        check_reachable(
            &route,
            settings.as_ref().and_then(|settings| settings.login.public_host()),
        )?;
    }
    if let Some(daemon) = &call.asker.daemon
        && !daemon
            .routes
            .listeners
            .iter()
            .any(|listener| listener.name == route.listener)
    {
        return Err(format!("there is no listener {:?}", route.listener).into());
    }
    if is_new && settings.is_some_and(|settings| settings.sites.contains_key(&place)) {
        let text = "a [[site]] of the configuration file has that listener, host and path, and would hide this route";
        return Err(Problem::new(StatusCode::CONFLICT, text));
    }
    if if_taken == IfTaken::Refuse && !is_new {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            "another route has that listener, host and path",
        ));
    }
    let with_same_id = call.store.routes(RouteFilter::Id(&route.id))?;
    if with_same_id.iter().any(|(other_place, _)| *other_place != place) {
        return Err(Problem::new(StatusCode::CONFLICT, "another route has that id"));
    }
    let document = write(call.store, &route)?;
    call.etag.replace(Some(etag_of(&document)));
    Ok(route)
}

/// Stores the route, and returns the JSON that was stored.
fn write(store: &Transaction<'_>, route: &Route) -> Result<String, StoreError> {
    let document = serde_json::to_string(route).map_err(|_| StoreError::Shape)?;
    store.put_route(&StoredRoute {
        place: &route.place(),
        id: unless_empty(&route.id),
        path: &route.path,
        group: unless_empty(&route.group),
        document: &document,
    })?;
    Ok(document)
}

fn unless_empty(text: &str) -> Option<&str> {
    (!text.is_empty()).then_some(text)
}

impl Selector {
    /// The place and the JSON of the route that is meant. An id wins over a path.
    fn find(&self, call: &Call<'_>) -> Result<Option<(String, String)>, Problem> {
        let name = self.route.as_ref().or(self.path.as_ref());
        let name = name
            .ok_or_else(|| Problem::bad_request("name a route by its id or path"))?
            .trim();
        if let Some(row) = call.store.routes(RouteFilter::Id(name))?.pop() {
            return Ok(Some(row));
        }
        let Ok(path) = canonical_path(&format!("/{}", name.trim_start_matches('/'))) else {
            return Ok(None);
        };
        let listener = self.listener.as_deref().map(canonical_listener);
        let host = self.host.as_deref().map(canonical_host).transpose()?;
        let mut rows = call.store.routes(RouteFilter::Path(&path))?;
        rows.retain(|(place, _)| is_at(place, listener.as_deref(), host.as_deref()));
        // What was not said is the default, if a route has that.
        let plainest = format!("{} {} {path}", listener.unwrap_or_default(), host.unwrap_or_default());
        match rows.iter().position(|(place, _)| *place == plainest) {
            Some(index) => Ok(Some(rows.swap_remove(index))),
            None if rows.len() > 1 => Err(Problem::new(
                StatusCode::CONFLICT,
                "several routes have that path; add host or listener, or use an id",
            )),
            None => Ok(rows.pop()),
        }
    }
}

/// Whether a place has this listener and this host, where either is given.
fn is_at(place: &str, listener: Option<&str>, host: Option<&str>) -> bool {
    let mut parts = place.split(' ').zip([listener, host]);
    parts.all(|(part, wanted)| wanted.is_none_or(|wanted| wanted == part))
}

impl Patch {
    fn selector(&self) -> Result<Selector, String> {
        let mut fields = Map::new();
        for key in ["route", "path", "host", "listener"] {
            if let Some(value) = self.0.get(key) {
                fields.insert(key.into(), value.clone());
            }
        }
        from_value(fields.into())
    }

    fn apply(mut self, call: &Call<'_>, place: &str, document: &str) -> Result<Route, Problem> {
        let mut fields: Map<String, Value> = serde_json::from_str(document).map_err(|_| StoreError::Shape)?;
        // The field that named the route is not a change to it.
        if self.0.remove("route").is_none() {
            self.0.remove("path");
        }
        for (key, value) in self.0 {
            match (key.as_str(), &value) {
                // The Go original's clients send these for "no change".
                ("backend" | "auth" | "path", _) if value == "" => {}
                (_, Value::Null) => {
                    fields.remove(&key);
                }
                _ => {
                    fields.insert(key, value);
                }
            }
        }
        let route = parse_route(fields.into())?;
        if route.place() != place {
            return Err(Problem::bad_request(
                "a route's path, host and listener cannot change; delete and create it in one batch",
            ));
        }
        save(call, route, IfTaken::Replace)
    }
}

impl Listed for Route {
    const PLURAL: &'static str = "routes";

    fn cursor(&self) -> String {
        self.place()
    }
}

impl JsonSchema for Patch {
    fn schema_name() -> Cow<'static, str> {
        "RoutePatch".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut fields = Map::new();
        for (key, schema) in properties(&Route::json_schema(generator)) {
            fields.insert(key, serde_json::json!({"anyOf": [schema, {"type": "null"}]}));
        }
        fields.extend(properties(&Selector::json_schema(generator)));
        schemars::json_schema!({"type": "object", "properties": fields, "additionalProperties": false})
    }
}

fn properties(schema: &Schema) -> Map<String, Value> {
    let properties = schema.get("properties").and_then(Value::as_object);
    properties.cloned().unwrap_or_default()
}

fn parse_stored(document: &str) -> Result<Route, Problem> {
    Ok(serde_json::from_str(document).map_err(|_| StoreError::Shape)?)
}

fn etag_of(text: &str) -> String {
    format!("\"{}\"", &sha256_hex(text.as_bytes())[..32])
}

fn table_etag(call: &Call<'_>) -> Result<Option<String>, Problem> {
    let rows = call.store.routes(RouteFilter::All)?;
    let whole: String = rows.into_iter().map(|(_, document)| document + "\n").collect();
    Ok(Some(etag_of(&whole)))
}

fn no_such_route() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "no such route")
}
