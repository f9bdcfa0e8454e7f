//! Leaves on a VM's events what `replay` needs of its join, at the cost of no event of its own.

use std::time::Duration;

use crosswitness_evidence::data::Data;

use crate::join::{
    input::{Input, Time},
    pair::Joins,
    recorded::{Recount, State},
};

/// So that a log whose beginning is gone can be taken up soon after its first line.
const REPEAT: Duration = Duration::from_secs(60);
/// `replay` takes what it is not told in the guest's favour, so more can be left out.
const MAX_RECOUNTS: usize = 256;

#[derive(Default)]
pub(super) struct Trail {
    written: Option<(State, Time)>,
    pub(super) may_have_changed: bool,
    recounts: Vec<Recount>,
}

impl Trail {
    pub(super) fn note(&mut self, input: &Input) {
        self.may_have_changed |=
            matches!(input, Input::Gap(..) | Input::Context(..) | Input::Hello { .. });
    }

    pub(super) fn note_recount(&mut self, recount: Recount) {
        if self.recounts.len() < MAX_RECOUNTS {
            self.recounts.push(recount);
        }
    }

    pub(super) fn add_to(&mut self, data: &mut Data, joins: &Joins, now: Time) {
        self.written.take_if(|(_, at)| now >= *at + REPEAT);
        if std::mem::take(&mut self.may_have_changed) || self.written.is_none() {
            let state = joins.state();
            if self.written.as_ref().is_none_or(|(written, _)| *written != state) {
                data.add("join", &state);
                self.written = Some((state, now));
            }
        }
        if !self.recounts.is_empty() {
            data.add("recounts", std::mem::take(&mut self.recounts));
        }
    }
}
