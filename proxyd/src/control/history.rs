//! Keeps the stored egress decisions in memory, with like ones together, so that a search or a chart reads no rows.
//!
//! Nothing is loaded until someone asks. From then on each call reads only the decisions that are new.

use std::collections::VecDeque;

use crackbox_store::{Decision, StoreError, Transaction};

/// A sandbox chooses these texts. Cut to this, 100,000 decisions that all differ take about 100 MB at the very worst.
const MAX_TEXT: usize = 255;
const PAGE: u32 = 5000;

#[derive(Default)]
pub(crate) struct History {
    /// A key is a decision with no id or time. Its moments are in the order of their ids, and there is at least one.
    alike: foldhash::HashMap<Decision, VecDeque<Moment>>,
    /// The last decision that was read, by which a store that has been replaced is told.
    newest: Option<Decision>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment {
    pub(super) at: i64,
    pub(super) id: i64,
}

impl History {
    pub(super) fn catch_up(&mut self, store: &Transaction<'_>) -> Result<(), StoreError> {
        if let Some(newest) = &self.newest
            && store.decisions_after(newest.id - 1, 1)?.first() != Some(newest)
        {
            *self = Self::default();
        }
        loop {
            let page = store.decisions_after(self.newest.as_ref().map_or(0, |newest| newest.id), PAGE)?;
            let Some(last) = page.last() else { break };
            self.newest = Some(last.clone());
            for decision in page {
                self.add(decision);
            }
        }
        let oldest = store
            .decisions_after(0, 1)?
            .first()
            .map_or(i64::MAX, |oldest| oldest.id);
        self.alike.retain(|_, moments| {
            let gone = moments.partition_point(|moment| moment.id < oldest);
            moments.drain(..gone);
            !moments.is_empty()
        });
        Ok(())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Decision, &VecDeque<Moment>)> {
        self.alike.iter()
    }

    fn add(&mut self, mut decision: Decision) {
        let moment = Moment {
            at: std::mem::take(&mut decision.at),
            id: std::mem::take(&mut decision.id),
        };
        for text in [&mut decision.host, &mut decision.why] {
            text.truncate(text.floor_char_boundary(MAX_TEXT));
            text.shrink_to_fit();
        }
        // Part of a rule would be another rule.
        if decision.mend.len() > MAX_TEXT {
            decision.mend = String::new();
        }
        self.alike.entry(decision).or_default().push_back(moment);
    }
}
