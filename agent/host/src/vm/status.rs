//! Which of a VM's witnesses are live, and why any is not.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Witness {
    /// Whether its being down makes the VM `degraded`.
    #[serde(skip)]
    needed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    hook: Option<&'static str>,
    live: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    /// The device, socket or cgroup.
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
    witness: &'static str,
}

impl Witness {
    pub(super) fn is_well(&self) -> bool {
        self.live || !self.needed
    }

    pub(super) fn live(witness: &'static str, target: &str, hook: &'static str) -> Self {
        Self {
            needed: true,
            hook: Some(hook),
            live: true,
            reason: None,
            target: Some(target.into()),
            witness,
        }
    }

    /// It should be live, and is not.
    pub(super) fn down(witness: &'static str, target: &str, reason: &str) -> Self {
        Self { needed: true, target: Some(target.into()), ..Self::absent(witness, reason) }
    }

    /// The VM gives it nothing to watch, or the operator has turned it off.
    pub(super) fn absent(witness: &'static str, reason: &str) -> Self {
        Self {
            needed: false,
            hook: None,
            live: false,
            reason: Some(reason.into()),
            target: None,
            witness,
        }
    }
}

/// A VM as the control socket describes it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Described {
    pub(crate) id: String,
    /// Why it is degraded.
    pub(crate) obstacles: Option<String>,
    pub(crate) witnesses: Vec<serde_json::Value>,
}

impl Described {
    pub(crate) fn new(id: &str, status: &Status) -> Self {
        let witnesses =
            status.iter().flatten().filter_map(|witness| serde_json::to_value(witness).ok());
        let obstacles = status.as_deref().map_or(Some("still starting".into()), obstacles);
        Self { id: id.into(), obstacles, witnesses: witnesses.collect() }
    }
}

/// Why the VM is degraded, if it is.
pub(crate) fn obstacles(witnesses: &[Witness]) -> Option<String> {
    let reasons: Vec<&str> =
        witnesses.iter().filter(|w| w.needed).filter_map(|w| w.reason.as_deref()).collect();
    (!reasons.is_empty()).then(|| reasons.join("; "))
}

/// A VM's witnesses, once its task has looked.
pub(crate) type Status = Option<Vec<Witness>>;
