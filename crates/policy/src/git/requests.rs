//! What a method and a path ask of a repository. Each kind that may pass is listed, so an unknown one is refused.

use super::rule::RepositoryRule;
use super::sites::{self, Site};

#[derive(Clone, Copy)]
pub(super) enum Action {
    Read,
    Push,
    /// It asks for the URLs at which to download objects of LFS, or to upload them.
    LfsBatch,
    /// It writes something that is no ref and cannot move one, such as a comment or an object of LFS.
    Contribute,
    Other,
}

/// `None` if the path is not below the repository of `rule`.
pub(super) fn action_on(rule: &RepositoryRule, site: Site, method: &str, path: &[&str]) -> Option<Action> {
    let method = match method {
        "HEAD" => "GET",
        other => other,
    };
    match (site, path) {
        (Site::Api, ["repos", path @ ..]) | (Site::Git, ["api", "v3", "repos", path @ ..]) => {
            Some(of_api(method, below(rule, path, &[""])?))
        }
        (Site::Api, _) => None,
        (Site::Git, _) => Some(of_git_host(rule, method, below(rule, path, &["", ".git"])?)),
        (Site::Lfs, _) => Some(of_lfs(method, below(rule, path, &["", ".git"])?)),
        (Site::Files, _) => {
            below(rule, path, &[""])?;
            Some(if method == "GET" { Action::Read } else { Action::Other })
        }
    }
}

/// What follows the repository in `path`. Its name may have one of `endings`.
fn below<'a>(rule: &RepositoryRule, path: &'a [&'a str], endings: &[&str]) -> Option<&'a [&'a str]> {
    let (names, rest) = path.split_at_checked(rule.path.len())?;
    // A decoded segment may hold a slash, and is then not two segments.
    if names.iter().any(|name| name.contains('/')) {
        return None;
    }
    let asked = names.join("/");
    let own = rule.path.join("/");
    let is_same = |spelling: String| {
        asked == spelling || (sites::ignores_case(&rule.host) && asked.eq_ignore_ascii_case(&spelling))
    };
    endings
        .iter()
        .any(|ending| is_same(format!("{own}{ending}")))
        .then_some(rest)
}

fn of_git_host(rule: &RepositoryRule, method: &str, path: &[&str]) -> Action {
    match (method, path) {
        ("POST", ["git-upload-pack" | "git-upload-archive"]) => Action::Read,
        ("POST", ["git-receive-pack"]) => Action::Push,
        // Under an override it would be a push whose body nobody has read.
        (_, ["git-receive-pack"]) => Action::Other,
        (_, ["info", "lfs", path @ ..] | ["gitlab-lfs", path @ ..]) => of_lfs(method, path),
        ("GET", _) if sites::is_github(&rule.host) => Action::Read,
        // Other hosts can have one repository below another's path, so only the known kinds of download pass.
        (
            "GET",
            []
            | ["HEAD"]
            | ["info", "refs"]
            | [
                "objects" | "archive" | "tarball" | "zipball" | "get" | "raw" | "releases",
                _,
                ..,
            ]
            | ["-", "archive" | "raw", _, ..],
        ) => Action::Read,
        _ => Action::Other,
    }
}

fn of_lfs(method: &str, path: &[&str]) -> Action {
    let is_object = |id: &str| id.len() == 64 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    match (method, path) {
        ("POST", ["objects", "batch"]) => Action::LfsBatch,
        ("GET", ["locks"]) | ("POST", ["locks", "verify"]) => Action::Read,
        ("GET", ["objects", id, ..]) if is_object(id) => Action::Read,
        ("PUT", ["objects", id, ..]) | ("POST", ["objects", id, "verify"]) if is_object(id) => Action::Contribute,
        ("POST", ["verify"] | ["objects", "verify"] | ["locks"] | ["locks", _, "unlock"]) => Action::Contribute,
        _ => Action::Other,
    }
}

/// A review is not listed, since an approval can set off a merge. Nor is a change to a pull request, which can aim a
/// merge that is waiting at another branch. Its title and text can be changed as an issue's.
fn of_api(method: &str, path: &[&str]) -> Action {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    match (method, path) {
        ("GET", _) => Action::Read,
        ("POST", ["pulls" | "issues"]) => Action::Contribute,
        ("POST", ["pulls" | "issues", number, "comments"] | ["pulls", number, "requested_reviewers"])
        | ("POST", ["pulls", _, "comments", number, "replies"])
        | ("PATCH", ["issues", number] | ["pulls" | "issues", "comments", number])
            if is_number(number) =>
        {
            Action::Contribute
        }
        _ => Action::Other,
    }
}
