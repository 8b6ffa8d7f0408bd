//! Runs operations for a program that has the store itself, and so is an operator.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crackbox_store::Store;
use serde::Deserialize;
use serde_json::Value;

use super::catalog;
use super::operation::Asker;
use crate::config::document::Document;
use crate::error::{Error, at};

/// Runs operations straight on the store, with no daemon between.
pub struct Operator {
    store: Arc<Store>,
    asker: Asker,
}

/// A daemon's own file, whose other keys are not ours.
#[derive(Deserialize)]
struct Service {
    #[serde(default)]
    proxyd_route: Vec<toml::Spanned<toml::Table>>,
}

impl Operator {
    /// `actor` goes into the record of changes, and links to proxyd start with `origin`.
    pub fn new(store: Arc<Store>, actor: &str, origin: &str) -> Self {
        let asker = Asker {
            sub: actor.into(),
            is_operator: true,
            is_local: true,
            via: "cli",
            origin: origin.into(),
            ..Asker::default()
        };
        Self { store, asker }
    }

    /// `name` and `input` are as `/openapi.json` gives them, as in `routes.create`.
    pub fn call(&self, name: &str, input: Value) -> Result<Value, Error> {
        let operation = catalog::named(name).ok_or("no such operation").map_err(at(name))?;
        match operation.run(&self.store, &self.asker, input) {
            Ok(outcome) => Ok(outcome.value),
            Err(problem) => Err(Error(problem.text)),
        }
    }
}

/// The `[[proxyd_route]]` blocks of the TOML files in `folder`, as JSON, each with the name of its file.
pub fn routes_in_folder(folder: &Path) -> Result<Vec<(String, Value)>, Error> {
    let mut all = Vec::new();
    for path in toml_files(folder).map_err(at(folder.display()))? {
        let document = Document::read(&path)?;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let service: Service = document.parse()?;
        for route in document.routes(service.proxyd_route, "proxyd_route", None)? {
            all.push((name.to_string(), serde_json::to_value(route).map_err(at(&name))?));
        }
    }
    Ok(all)
}

fn toml_files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path
            .extension()
            .is_some_and(|ending| ending.eq_ignore_ascii_case("toml"))
        {
            files.push(path);
        }
    }
    files.sort();
    Ok(files)
}
