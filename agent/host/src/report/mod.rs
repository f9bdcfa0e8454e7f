//! Declared beside witnessed, for people and for their tools.
//!
//! Invariant: text from the evidence reaches an output only through that output's own escaping.

pub(crate) mod comparison;
mod csv;
pub(crate) mod fact;
pub(crate) mod filter;
mod html;
pub(crate) mod recent;
pub(crate) mod row;
pub(crate) mod seen;
pub(crate) mod table;
mod timeline;

use anyhow::Result;
use comparison::Comparison;
use crosswitness_evidence::text::printable_json;
use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Table,
    Json,
    /// The findings and the other connections, without the summary
    Csv,
    /// One page that needs nothing else, with a timeline for each VM
    Html,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Status {
    NotChecked,
    Verified,
    OpenEnded,
    Failed,
}

/// How far a report's input can be trusted. Its text is safe to print.
#[derive(Serialize)]
pub(crate) struct Assurance {
    pub(crate) status: Status,
    message: String,
    pub(crate) notes: Vec<String>,
    /// Findings may have been in lines that were withheld or unreadable.
    pub(crate) incomplete: bool,
    #[serde(skip)]
    pub(crate) missing: u64,
}

impl Assurance {
    pub(crate) fn new(status: Status, message: String) -> Self {
        Self { status, message, notes: Vec::new(), incomplete: false, missing: 0 }
    }

    pub(crate) fn text(&self) -> String {
        [&self.message].into_iter().chain(&self.notes).map(|line| format!("{line}\n")).collect()
    }
}

pub(crate) struct Report {
    pub(crate) comparison: Comparison,
    pub(crate) assurance: Assurance,
    /// The verdicts are `replay`'s, and not the recorded ones.
    pub(crate) replayed: bool,
}

const REPLAYED: &str = "These verdicts come from a replay: they are not evidence. The recorded counts are in brackets where they differ.";

impl Report {
    pub(crate) fn is_clean(&self) -> bool {
        self.comparison.findings() == 0
            && self.assurance.status != Status::Failed
            && !self.assurance.incomplete
    }

    pub(crate) fn render(&self, format: Format) -> Result<String> {
        let Self { comparison, assurance, replayed } = self;
        Ok(match format {
            Format::Table => table::render(self),
            Format::Csv => csv::render(comparison)?,
            Format::Html => html::render(self),
            Format::Json => {
                let json = serde_json::json!({
                    "connections": comparison.sorted_rows(),
                    "findings": comparison.findings(),
                    "missing": assurance.missing,
                    "replayed": replayed,
                    "unlisted": comparison.unlisted,
                    "verification": assurance,
                    "verified": assurance.status == Status::Verified,
                    "vms": comparison.vms.values().collect::<Vec<_>>(),
                });
                printable_json(&format!("{json}\n"))
            }
        })
    }
}

/// `1 event`, `2 events`.
pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
