//! Everything that the gateway and init are told. It holds placeholders, never a real value.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::layout::Layout;
use super::network_plan::NetworkPlan;
use crate::limits::Limits;

#[derive(Serialize, Deserialize)]
pub(super) struct Blueprint {
    pub(super) command: Vec<OsString>,
    pub(super) variables: Vec<(OsString, OsString)>,
    pub(super) layout: Layout,
    pub(super) network: NetworkPlan,
    pub(super) limits: Limits,
    /// The folder of the cgroup that keeps the limits, if there is one.
    pub(super) cgroup: Option<OsString>,
    pub(super) publishes_ports: bool,
}
