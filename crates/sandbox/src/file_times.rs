//! When a file was last changed, by the one time that no command can set.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The kernel stamps files from a clock that moves in ticks, of 10 ms at most.
const TICK: Duration = Duration::from_millis(10);

pub(crate) fn changed_at(about: &Metadata) -> SystemTime {
    UNIX_EPOCH + Duration::new(about.ctime().max(0).unsigned_abs(), about.ctime_nsec() as u32)
}

/// In doubt it says yes.
pub(crate) fn has_changed_since(about: &Metadata, time: SystemTime) -> bool {
    // Some file systems keep whole seconds, or every other one.
    let doubt = if about.ctime_nsec() == 0 {
        Duration::from_secs(2)
    } else {
        TICK
    };
    changed_at(about) + doubt >= time
}
