//! Has a process of its own do each refresh, so that one which has begun is saved whatever becomes of this process.

use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use zeroize::Zeroizing;

use crate::SecretValue;
use crate::load::opener::Opener;
use crate::oauth::{AccessToken, Endpoint, Fault, Refresh, Refreshed, TokenFile, Unsaved};

const WHAT: &str = "the file of a refresh token";

pub(in crate::load) struct Refresher {
    file: TokenFile,
    opener: Arc<dyn Opener>,
    unsaved: Mutex<Option<Unsaved>>,
}

impl Refresher {
    pub(in crate::load) fn new(file: TokenFile, opener: &Arc<dyn Opener>) -> Self {
        Self {
            file,
            opener: opener.clone(),
            unsaved: Mutex::default(),
        }
    }

    /// `worn` is the access token in the file, if that holds one.
    pub(in crate::load) fn refresh(
        &self,
        endpoint: Endpoint,
        worn: Option<&SecretValue>,
    ) -> Result<AccessToken, Fault> {
        let mut unsaved = self.unsaved.lock();
        let refresh = Refresh {
            endpoint,
            file: self.file.clone(),
            worn: worn.map(|token| token.expose().to_owned().into()),
            unsaved: unsaved.clone(),
        };
        let refreshed = match self.opener.refresh_helper() {
            Some(helper) => delegate(&refresh, helper).context("cannot start the process that refreshes it")??,
            None => run_here(&refresh, &*self.opener)?,
        };
        if let (None, Some(Unsaved { why, .. })) = (&*unsaved, &refreshed.unsaved) {
            let path = self.file.path.display();
            tracing::warn!("cannot save the new refresh token in {path}, so it ends with this run: {why}");
        }
        *unsaved = refreshed.unsaved;
        Ok(refreshed.access_token)
    }
}

/// What the process of [`Opener::refresh_helper`] does. Its streams hold tokens, so no error quotes them.
pub fn serve_as_refresh_helper(opener: &dyn Opener) -> Result<()> {
    let refresh = serde_json::from_reader(io::stdin().lock()).ok();
    let outcome = run_here(&refresh.context("this is for crackbox's own use")?, opener);
    Ok(serde_json::to_writer(io::stdout().lock(), &outcome)?)
}

fn run_here(refresh: &Refresh, opener: &dyn Opener) -> Result<Refreshed, Fault> {
    refresh.run(&|path: &Path, is_for_writing| {
        if is_for_writing {
            opener.edit_secret(WHAT, path)
        } else {
            opener.open_secret(WHAT, path)
        }
    })
}

fn delegate(refresh: &Refresh, mut helper: Command) -> Result<Result<Refreshed, Fault>> {
    let job = Zeroizing::new(serde_json::to_vec(refresh)?);
    helper
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut child = helper.spawn()?;
    if let Some(mut input) = child.stdin.take() {
        // If it has gone already, that shows in its output.
        let _ = input.write_all(&job);
    }
    let output = Zeroizing::new(child.wait_with_output()?.stdout);
    serde_json::from_slice(&output).ok().context("it gave no answer")
}
