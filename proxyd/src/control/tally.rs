//! Counts decisions: over time for a chart, and by whatever they have in common.

use std::cmp::Reverse;

use crackbox_store::{Decision, now, timestamp};
use foldhash::HashMap;
use schemars::JsonSchema;
use serde::Serialize;

use super::history::Moment;

pub(super) const DAY: u32 = 86_400;
/// A chart has about this many bars at most, each of one of these lengths in seconds, or else of whole days.
const MAX_BARS: i64 = 60;
const STEPS: [i64; 7] = [60, 300, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600];

/// Some decisions: the latest of them, and how many they are.
#[derive(Clone, Copy)]
pub(super) struct Tally<'a> {
    pub(super) last: &'a Decision,
    moment: Moment,
    pub(super) times: u64,
}

/// The bars of a period that ends now. The first begins before the period does, so that bars keep their places.
pub(super) struct Chart {
    since: i64,
    pub(super) step: i64,
    /// How many were allowed and denied in each.
    pub(super) bars: Vec<[u64; 2]>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Bar {
    at: String,
    allowed: u64,
    denied: u64,
}

impl Chart {
    pub(super) fn new(period: i64) -> Self {
        let day = i64::from(DAY);
        let whole_days = (period + MAX_BARS * day - 1) / (MAX_BARS * day) * day;
        let fitting = STEPS.into_iter().find(|step| step * MAX_BARS >= period);
        let step = fitting.unwrap_or(whole_days);
        let end = now();
        let since = (end - period).max(0);
        Self {
            since,
            step,
            bars: vec![[0; 2]; (end / step - since / step + 1) as usize],
        }
    }

    /// Adds the moments that are in the period. A clock that is ahead of ours puts its decisions in the last bar.
    pub(super) fn count<'a>(
        &mut self,
        decision: &'a Decision,
        moments: impl Iterator<Item = Moment>,
    ) -> Option<Tally<'a>> {
        let column = usize::from(is_denial(decision));
        let last_bar = self.bars.len() - 1;
        let mut tally = Tally {
            last: decision,
            moment: Moment::default(),
            times: 0,
        };
        for moment in moments {
            if moment.at >= self.since {
                let bar = (moment.at / self.step - self.since / self.step) as usize;
                self.bars[bar.min(last_bar)][column] += 1;
                tally.moment = moment.max(tally.moment);
                tally.times += 1;
            }
        }
        (tally.times > 0).then_some(tally)
    }

    pub(super) fn into_bars(self) -> Vec<Bar> {
        let numbered = (self.since / self.step..).zip(self.bars);
        let bar = |(number, [allowed, denied]): (i64, [u64; 2])| Bar {
            at: timestamp(number * self.step),
            allowed,
            denied,
        };
        numbered.map(bar).collect()
    }
}

impl Tally<'_> {
    pub(super) fn decision(&self) -> Decision {
        Decision {
            id: self.moment.id,
            at: self.moment.at,
            ..self.last.clone()
        }
    }
}

/// Adds up the tallies that have the same key.
pub(super) fn latest_first<'a, K: std::hash::Hash + Eq>(
    keyed: impl Iterator<Item = (K, Tally<'a>)>,
) -> Vec<(K, Tally<'a>)> {
    let mut sums = HashMap::default();
    for (key, tally) in keyed {
        let sum = sums.entry(key).or_insert(Tally { times: 0, ..tally });
        let times = sum.times + tally.times;
        if tally.moment > sum.moment {
            *sum = tally;
        }
        sum.times = times;
    }
    let mut sums = Vec::from_iter(sums);
    sums.sort_unstable_by_key(|(_, sum)| Reverse(sum.moment));
    sums
}

pub(super) fn is_denial(decision: &Decision) -> bool {
    decision.verdict == "deny"
}
