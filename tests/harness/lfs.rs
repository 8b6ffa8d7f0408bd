//! The least of an LFS server that the real git-lfs needs: batch requests, and objects that are kept as files.

use std::path::Path;

use crackbox_relay::body::{self, Body, BoxError};
use http::{Response, request};
use serde_json::{Value, json};

/// `rest` is what follows `/info/lfs/` in the request's path.
pub(super) fn serve(
    request: &request::Parts,
    rest: &str,
    body: &[u8],
    root: &Path,
) -> Result<Response<Body>, BoxError> {
    let reply = Response::builder().header("content-type", "application/vnd.git-lfs+json");
    let content = match (request.method.as_str(), rest.split_once('/')) {
        ("POST", Some(("objects", "batch"))) => batch(request, &serde_json::from_slice(body)?).to_string().into(),
        ("PUT", Some(("objects", id))) => {
            std::fs::write(root.join(id), body)?;
            Vec::new()
        }
        ("GET", Some(("objects", id))) => std::fs::read(root.join(id))?,
        _ => b"{}".to_vec(),
    };
    Ok(reply.body(body::full(content))?)
}

/// As GitLab does, it tells the client to send the login that it was sent.
fn batch(request: &request::Parts, asked: &Value) -> Value {
    let host = crackbox_relay::headers::authority(request).unwrap();
    let folder = request.uri.path().trim_end_matches("batch");
    let login = request.headers["authorization"].to_str().unwrap();
    let operation = asked["operation"].as_str().unwrap();
    let mut objects = asked["objects"].clone();
    for object in objects.as_array_mut().unwrap() {
        let href = format!("https://{host}{folder}{}", object["oid"].as_str().unwrap());
        object["actions"] = json!({operation: {"href": href, "header": {"Authorization": login}}});
    }
    json!({"objects": objects})
}
