//! Completes the list of a run's changes, at its end or after a crash. It can be begun again at any point.

use std::path::Path;

use anyhow::{Result, ensure};

use super::layer::{self, AtStart, Reader};
use super::ledger::Ledger;
use super::record::{self, Changes, RESERVE, Record, SCRATCH};
use super::triage;
use crate::autorun::Catalog;
use crate::tree;

pub(super) fn settle(run: &Path, record: &mut Record, at_start: &mut AtStart) -> Result<Changes> {
    let kept = record::load_changes(run)?;
    if record.is_settled {
        return Ok(kept);
    }
    ensure!(
        record.container.is_none(),
        "the container that wrote to {} may still be running; start its Docker engine, and try again",
        run.display()
    );
    tree::remove(&run.join(RESERVE))?;
    let mut reader = Reader {
        run,
        started: record.started,
        at_start,
        changes: Changes::new(),
    };
    for (number, folder) in record.layers.iter().enumerate() {
        reader.read(&layer::upper(run, number), folder, false)?;
    }
    let mut changes = reader.changes;
    changes.extend(kept);
    if let Some(mut ledger) = Ledger::load(run)? {
        // Whatever else has come into the folder since a crash may be the user's own.
        ledger.close_known()?;
        changes.extend(ledger.changes()?);
    }
    if !changes.is_empty() {
        triage::name_dangers(run, &mut changes, &Catalog::new(record.watchlist.clone())?);
    }
    record.is_settled = true;
    record.save_with(&changes, run)?;
    Ledger::remove(run)?;
    tree::remove(&run.join(SCRATCH))?;
    Ok(changes)
}

/// For a process that shares the run's lock, at the moment when crackbox and its sandbox have died.
pub(crate) fn settle_after_crash(run: &Path) -> Result<()> {
    let Some(mut record) = Record::load(run)? else {
        return Ok(());
    };
    if let Some(mut ledger) = Ledger::load(run)? {
        ledger.close(true);
    }
    if settle(run, &mut record, &mut AtStart::default())?.is_empty() {
        record::remove_run(run)?;
    }
    Ok(())
}
