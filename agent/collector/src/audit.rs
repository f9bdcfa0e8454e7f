//! Who was refused and why, and what operators changed.
//!
//! Invariant: an entry holds no byte that a caller chose. Its reason is one of ours, and its
//! subject an id that the database already had.

use std::{
    collections::BTreeMap,
    sync::{Mutex, PoisonError},
};

use anyhow::Result;
use prometheus::IntCounterVec;

use crate::{
    clock,
    db::{self, Db, Link, Value, sql},
};

/// Different refusals between two writes. Those beyond it lose their source.
const MAX_WAITING: usize = 256;
const KEPT_REFUSALS: i64 = 100_000;
const COLUMNS: &str = "audit (id, time, action, reason, source, subject, count)";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reason {
    MissingHeaders,
    UnknownDeployment,
    Revoked,
    BadSignature,
    ExpiredSecret,
    NoClientCertificate,
    BadToken,
    TooLarge,
    TooSlow,
    Busy,
    Malformed,
    NewerFormat,
    WrongDeployment,
    WrongTenant,
    WrongNode,
    WrongStream,
    TooManyStreams,
    /// An event's own word on its node.
    EventOfAnotherNode,
    UnknownKey,
    Unsigned,
    BadEventSignature,
    CheckpointMismatch,
    /// Lines waited too long for their checkpoint, and made way for newer ones.
    NeverProven,
}

impl Reason {
    fn name(self) -> String {
        serde_json::to_value(self)
            .ok()
            .and_then(|name| name.as_str().map(Into::into))
            .unwrap_or_default()
    }
}

/// Its reason, its source, and the deployment if there is one.
type Refusal = (Reason, String, Option<String>);

/// Like refusals are counted together for a second, so a flood of them is no flood of writes.
pub(crate) struct Audit {
    waiting: Mutex<BTreeMap<Refusal, (i64, u64)>>,
    counter: IntCounterVec,
}

impl Audit {
    pub(crate) fn new(counter: IntCounterVec) -> Self {
        Self { waiting: Mutex::default(), counter }
    }

    pub(crate) fn refuse(
        &self,
        reason: Reason,
        source: &str,
        deployment: Option<&str>,
        count: u64,
    ) {
        self.counter.with_label_values(&[reason.name()]).inc_by(count);
        self.keep((reason, source.into(), deployment.map(Into::into)), (clock::now(), count));
    }

    fn keep(&self, mut refusal: Refusal, (time, count): (i64, u64)) {
        let mut waiting = self.waiting.lock().unwrap_or_else(PoisonError::into_inner);
        if waiting.len() >= MAX_WAITING && !waiting.contains_key(&refusal) {
            refusal.1 = "many".into();
        }
        waiting.entry(refusal).or_insert((time, 0)).1 += count;
    }

    /// What cannot be written waits for the next call.
    pub(crate) async fn flush(&self, db: &Db) -> Result<()> {
        let taken =
            std::mem::take(&mut *self.waiting.lock().unwrap_or_else(PoisonError::into_inner));
        if taken.is_empty() {
            return Ok(());
        }
        let written = write(db, &taken).await;
        for ((reason, source, deployment), (time, count)) in taken {
            match written {
                Ok(()) => {
                    tracing::warn!(deployment, "refused {count} from {source}: {}", reason.name())
                }
                Err(_) => self.keep((reason, source, deployment), (time, count)),
            }
        }
        written
    }
}

async fn write(db: &Db, refusals: &BTreeMap<Refusal, (i64, u64)>) -> Result<()> {
    let mut link = db.write().await?;
    let first = db::take_positions(&mut link, refusals.len()).await?;
    let rows =
        refusals.iter().zip(first..).map(|(((reason, source, deployment), (time, count)), id)| {
            let (reason, subject) = (Value::from(reason.name()), deployment.clone().into());
            [
                id.into(),
                (*time).into(),
                "refused".into(),
                reason,
                source.into(),
                subject,
                (*count).into(),
            ]
        });
    link.insert(COLUMNS, rows.collect(), "").await?;
    link.commit().await
}

/// Keeps the latest refusals, and all that operators did.
pub(crate) async fn trim(db: &Db) -> Result<()> {
    let mut link = db.write().await?;
    let delete = "DELETE FROM audit WHERE action = 'refused' AND id <=
        (SELECT id FROM audit WHERE action = 'refused' ORDER BY id DESC LIMIT 1 OFFSET ?)";
    link.run(sql!(delete, KEPT_REFUSALS)).await?;
    link.commit().await
}

/// Records what an operator does, and commits it.
pub(crate) async fn commit(mut link: Link, action: &'static str, subject: &str) -> Result<()> {
    let id = db::take_positions(&mut link, 1).await?;
    let source = format!("uid {}", rustix::process::getuid().as_raw());
    let row = [
        id.into(),
        clock::now().into(),
        action.into(),
        Value::Text(None),
        source.into(),
        subject.into(),
        1_i64.into(),
    ];
    link.insert(COLUMNS, vec![row], "").await?;
    link.commit().await
}
