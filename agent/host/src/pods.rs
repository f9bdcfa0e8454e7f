//! The names of this node's pods, from a watch on the Kubernetes API.
//!
//! They only label events. While the API is away the names that are known stay, and nothing waits.

use std::{
    collections::HashMap,
    pin::pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

use anyhow::Result;
use futures_util::StreamExt;
use k8s_openapi::api::core::v1;
use kube::{
    Api, Client,
    core::{ObjectMeta, PartialObjectMeta},
    runtime::{WatchStreamExt, watcher},
};
use serde::Serialize;
use tokio::sync::oneshot;

use crate::metrics::METRICS;

/// Far more than a kubelet runs.
const MAX_PODS: usize = 16_384;
const MAX_NAME_BYTES: usize = 253;
const RETRY: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Pod {
    #[serde(skip_serializing_if = "Option::is_none")]
    kubevirt_vm: Option<String>,
    namespace: String,
    pod: String,
}

/// By pod UID.
type Table = HashMap<String, Arc<Pod>>;

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Table>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub(crate) struct Pods {
    table: Shared,
    /// The watch ends with it.
    _watching: Option<oneshot::Sender<()>>,
}

impl Pods {
    /// On a thread of its own, so that a long list delays no VM.
    pub(crate) fn watch(node: &str) -> Result<Self> {
        let (table, (watching, dropped)) = (Shared::default(), oneshot::channel());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (node, shared) = (node.to_owned(), table.clone());
        thread::Builder::new().name("kubernetes".into()).spawn(move || {
            runtime.block_on(async {
                tokio::select! {
                    _ = dropped => {}
                    () = follow(&node, &shared) => {}
                }
            });
        })?;
        Ok(Self { table, _watching: Some(watching) })
    }

    pub(crate) fn get(&self, uid: &str) -> Option<Arc<Pod>> {
        self.table.lock().get(uid).cloned()
    }
}

fn add(table: &mut Table, metadata: ObjectMeta) -> Option<()> {
    // KubeVirt sets the owner. A label or an annotation is for anyone who may edit the pod.
    let owner = metadata.owner_references.into_iter().flatten().find(|owner| {
        owner.kind == "VirtualMachineInstance" && owner.api_version.starts_with("kubevirt.io/")
    });
    let short = |name: Option<String>| name.filter(|name| name.len() <= MAX_NAME_BYTES);
    let pod = Pod {
        kubevirt_vm: short(owner.map(|owner| owner.name)),
        namespace: short(metadata.namespace)?,
        pod: short(metadata.name)?,
    };
    let uid = short(metadata.uid).filter(|_| table.len() < MAX_PODS)?;
    table.insert(uid, pod.into());
    Some(())
}

async fn follow(node: &str, table: &Shared) {
    let mut was_up = None;
    let mut note = |failure: Option<String>| {
        METRICS.kubernetes.with_label_values::<&str>(&[]).set(failure.is_none().into());
        match (was_up.replace(failure.is_none()), failure) {
            (Some(true), None) | (Some(false), Some(_)) => {}
            (_, None) => tracing::info!("watching the pods of node {node}"),
            (_, Some(why)) => {
                tracing::warn!("new pods go unnamed until the Kubernetes API answers: {why}")
            }
        }
    };
    let client = loop {
        match Client::try_default().await {
            Ok(client) => break client,
            Err(error) => note(Some(error.to_string())),
        }
        tokio::time::sleep(RETRY).await;
    };
    let only_ours =
        watcher::Config::default().fields(&format!("spec.nodeName={node}")).any_semantic();
    let pods = Api::<PartialObjectMeta<v1::Pod>>::all(client);
    let mut listed = Table::new();
    loop {
        // A watch that resumes in silence would not say that it is up again, and a new list does.
        let mut changes = pin!(watcher(pods.clone(), only_ours.clone()).default_backoff());
        let mut was_listed = false;
        while let Some(change) = changes.next().await {
            match change {
                Ok(watcher::Event::Init) => listed.clear(),
                Ok(watcher::Event::InitApply(pod)) => _ = add(&mut listed, pod.metadata),
                Ok(watcher::Event::InitDone) => {
                    (*table.lock(), was_listed) = (std::mem::take(&mut listed), true);
                    note(None);
                }
                Ok(watcher::Event::Apply(pod)) => _ = add(&mut table.lock(), pod.metadata),
                Ok(watcher::Event::Delete(pod)) => {
                    _ = pod.metadata.uid.map(|uid| table.lock().remove(&uid))
                }
                // Our place in the history has expired, which is routine: the watcher lists again.
                Err(watcher::Error::WatchError(status)) if status.code == 410 => {}
                Err(error) => {
                    note(Some(error.to_string()));
                    if was_listed {
                        break;
                    }
                }
            }
        }
        tokio::time::sleep(RETRY).await;
    }
}
