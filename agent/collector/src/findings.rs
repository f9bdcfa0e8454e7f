//! What a VM or a host has to answer for.

use anyhow::Result;
use crosswitness_evidence::{ingest::Owner, verdict::Verdict};
use serde::Deserialize;

use crate::{
    clock,
    db::{Link, Value},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Undeclared,
    Unwitnessed,
    Contradicted,
    GuestOverflow,
    Vmm,
    Gap,
    Fork,
    Rollback,
    Quiet,
}

impl Kind {
    pub(crate) const OF_HOSTS: [Self; 4] = [Self::Gap, Self::Fork, Self::Rollback, Self::Quiet];
    pub(crate) const ALL: [Self; 9] = [
        Self::Undeclared,
        Self::Unwitnessed,
        Self::Contradicted,
        Self::GuestOverflow,
        Self::Vmm,
        Self::Gap,
        Self::Fork,
        Self::Rollback,
        Self::Quiet,
    ];

    /// For a verdict that is a finding.
    pub(crate) fn of(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Undeclared => Self::Undeclared,
            Verdict::Unwitnessed => Self::Unwitnessed,
            Verdict::Contradicted => Self::Contradicted,
            Verdict::Corroborated | Verdict::Unverifiable => Self::GuestOverflow,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        [
            "undeclared",
            "unwitnessed",
            "contradicted",
            "guest_overflow",
            "vmm",
            "gap",
            "fork",
            "rollback",
            "quiet",
        ][self as usize]
    }
}

pub(crate) struct Finding {
    pub(crate) kind: Kind,
    pub(crate) time: i64,
    pub(crate) branch: i64,
    pub(crate) seq: u64,
    pub(crate) vm: Option<String>,
    pub(crate) detail: Option<String>,
}

impl Finding {
    pub(crate) fn against_host(kind: Kind, branch: i64, seq: u64, detail: String) -> Self {
        Self { kind, time: clock::now(), branch, seq, vm: None, detail: Some(detail) }
    }
}

/// Stores them under the positions from `first` on.
pub(crate) async fn store(
    link: &mut Link,
    owner: &Owner,
    first: i64,
    findings: &[Finding],
) -> Result<()> {
    let row = |(Finding { kind, time, branch, seq, vm, detail }, id): (&Finding, i64)| {
        [
            Value::from(id),
            (&owner.tenant).into(),
            (&owner.deployment).into(),
            kind.name().into(),
            (*time).into(),
            (*branch).into(),
            (*seq).into(),
            vm.clone().into(),
            detail.clone().into(),
        ]
    };
    let columns = "findings (id, tenant, deployment, kind, time, branch, seq, vm, detail)";
    link.load(columns, findings.iter().zip(first..).map(row).collect()).await
}
