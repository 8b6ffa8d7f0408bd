//! Gives a command the stand-in for its login, or tells the user that there is no login.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result, ensure};
use crackbox_sandbox::Loan;
use tempfile::TempDir;

use super::launch::Launch;
use crate::policy::Plan;
use crate::terminal::say;

/// With no login and no host to reach, an agent could only fail. A user who allows a host may have a model there.
pub(crate) fn check_login(plan: &Plan) -> Result<()> {
    let Some(how) = plan.login.as_ref().and_then(|login| login.missing.as_ref()) else {
        return Ok(());
    };
    let has_any_host = plan.profile.policy().allow_rules().next().is_some();
    ensure!(has_any_host, "there is no login; {how}");
    say!("there is no login; if the command needs one, {how}");
    Ok(())
}

/// Lends a folder with only the stand-in in it, unless the agent's whole set-up has brought that along.
///
/// The folder is removed when the result is dropped.
pub(crate) fn lend_login_folder(launch: &mut Launch) -> Result<Option<TempDir>> {
    let Some(login) = &mut launch.plan.login else {
        return Ok(None);
    };
    let (Some(stand_in), Some(name)) = (login.stand_in.take(), login.path.file_name()) else {
        return Ok(None);
    };
    let scratch = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o700))
        .tempdir()
        .context("cannot make a folder for the login's stand-in")?;
    let source = scratch.path().canonicalize()?.join("login");
    fs::create_dir(&source)?;
    fs::write(source.join(name), stand_in)?;
    // A container may run as any user. On the host, the folder around these keeps others out.
    fs::set_permissions(&source, Permissions::from_mode(0o777))?;
    fs::set_permissions(source.join(name), Permissions::from_mode(0o666))?;

    let parent = login.folder.parent().and_then(|parent| parent.canonicalize().ok());
    let path = match parent.zip(login.folder.file_name()) {
        Some((parent, name)) => parent.join(name),
        None => login.folder.clone(),
    };
    if let Some(variable) = &login.folder_variable {
        let value = Some(path.display().to_string());
        launch.plan.confinement.env.push((variable.clone(), value));
    }
    launch.lent.push(Loan { path, source });
    Ok(Some(scratch))
}
