//! The one table of operations, from which REST, MCP, the CLI and `/openapi.json` are all served.

use std::sync::LazyLock;

use super::operation::Operation;
use super::{activity, apps, audit, grants, network_rules, route_tokens, routes, running, secrets, sessions, users};

pub(super) static OPERATIONS: LazyLock<Vec<Operation>> = LazyLock::new(|| {
    let resources = [
        routes::operations(),
        network_rules::operations(),
        secrets::operations(),
        users::operations(),
        sessions::operations(),
        grants::operations(),
        apps::operations(),
        audit::operations(),
        activity::operations(),
        running::operations(),
        route_tokens::operations(),
    ];
    resources.into_iter().flatten().collect()
});

/// Either spelling of a name finds its operation.
pub(super) fn named(name: &str) -> Option<&'static Operation> {
    OPERATIONS
        .iter()
        .find(|operation| operation.name == name || portable(operation.name) == name)
}

/// An operation's name for the MCP clients that refuse a dot.
pub(super) fn portable(name: &str) -> String {
    name.replace('.', "_")
}

#[cfg(test)]
mod tests {
    use crate::config::route::reachable::is_control_plane;

    #[test]
    fn no_route_can_take_the_path_of_an_operation() {
        for operation in super::OPERATIONS.iter() {
            assert!(is_control_plane(operation.path), "add {} to RESOURCES", operation.path);
        }
    }
}
