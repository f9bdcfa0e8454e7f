//! Hosts, VMs, what they used, and the keys that they sign with.

use anyhow::{Context, Result};
use axum::{http::StatusCode, response::Response};
use crosswitness_evidence::{keys::VerifyKeys, verdict::Verdict};
use serde_json::{Value, json, value::RawValue};

use super::call::{Call, Grouping};
use crate::{
    clock::{HOUR, Time},
    db::{Row, sql},
    deployments::Deployment,
    findings::Kind,
    http::{Error, json},
};

pub(super) const HOSTS: &str =
    "FROM (SELECT id AS deployment, tenant, node, enrolled, revoked FROM deployments) t";
const NODE: &str = ", (SELECT node FROM deployments WHERE id = t.deployment) AS node";
/// As floats the sums cannot overflow, and they are exact below nine petabytes.
const USED: &str = "sum(CAST(flows AS FLOAT8)) AS \"flows\",
    sum(CAST(tx_bytes AS FLOAT8)) AS \"txBytes\", sum(CAST(rx_bytes AS FLOAT8)) AS \"rxBytes\",
    sum(CAST(tx_packets AS FLOAT8)) AS \"txPackets\", sum(CAST(rx_packets AS FLOAT8)) AS \"rxPackets\",
    sum(CAST(vsock_tx_bytes AS FLOAT8)) AS \"vsockTxBytes\", sum(CAST(vsock_rx_bytes AS FLOAT8)) AS \"vsockRxBytes\"";

fn time(row: &Row, column: &str) -> Result<Option<Time>> {
    Ok(row.get::<Option<i64>>(column)?.map(Time))
}

fn key(item: &Value, members: &[&str]) -> String {
    members.iter().filter_map(|member| item[member].as_str()).collect::<Vec<_>>().join("/")
}

pub(super) async fn hosts(call: Call) -> Result<Response, Error> {
    call.takes("hosting cursor limit")?;
    let select = "SELECT t.deployment, t.tenant, t.node, t.enrolled, t.revoked,
        (SELECT max(last_seen) FROM branches WHERE deployment = t.deployment) AS last_seen,
        (SELECT CAST(coalesce(sum(lines), 0) AS BIGINT) FROM branches WHERE deployment = t.deployment) AS lines,
        (SELECT CAST(coalesce(sum(withheld), 0) AS BIGINT) FROM branches WHERE deployment = t.deployment) AS withheld,
        (SELECT count(*) FROM vms WHERE deployment = t.deployment AND state <> 'detached') AS vms";
    let standing = "(SELECT count(*) FROM findings WHERE deployment = t.deployment AND detail IS NOT NULL AND resolved IS NULL AND kind =";
    let kinds = Kind::OF_HOSTS.map(Kind::name);
    let select = kinds.iter().fold(sql!(select), |sql, kind| {
        sql.text(",").text(standing).then("?) AS", [(*kind).into()]).text(kind)
    });
    let query = call
        .scope(select.text(HOSTS))
        .then("AND (t.node, t.deployment) > (?, ?)", call.after::<2>()?.map(Into::into));
    let rows = call
        .link()
        .await?
        .all(query.then("ORDER BY t.node, t.deployment LIMIT ?", [(call.limit() + 1).into()]))
        .await?;
    let host = |row: &Row| {
        let standing =
            kinds.iter().map(|kind| Ok((*kind, row.number(kind)?))).collect::<Result<Value>>()?;
        Ok(json!({
            "deployment": row.text("deployment")?, "tenant": row.text("tenant")?, "node": row.text("node")?,
            "enrolled": time(row, "enrolled")?, "revoked": time(row, "revoked")?, "lastSeen": time(row, "last_seen")?,
            "events": row.number("lines")?, "withheld": row.number("withheld")?, "vms": row.number("vms")?,
            "standing": standing,
        }))
    };
    Ok(call.page(rows.iter().map(host).collect::<Result<_>>()?, |host| {
        key(host, &["node", "deployment"])
    }))
}

pub(super) async fn vms(call: Call) -> Result<Response, Error> {
    let filters = call.takes("vm findings since cursor limit")?;
    let query = call
        .scope(sql!(
            "SELECT t.*, (SELECT node FROM deployments WHERE id = t.deployment) AS node FROM vms t"
        ))
        .given("AND t.id = ?", filters.vm.as_ref())
        .given("AND t.last_seen >= ?", filters.since.map(|time| time.0))
        .text(if filters.findings { "AND t.findings > 0" } else { "" })
        .then("AND (t.deployment, t.id) > (?, ?)", call.after::<2>()?.map(Into::into))
        .then("ORDER BY t.deployment, t.id LIMIT ?", [(call.limit() + 1).into()]);
    let vm = |row: &Row| {
        let verdicts =
            Verdict::ALL.iter().map(|verdict| Ok((verdict.name(), row.number(verdict.name())?)));
        Ok(json!({
            "vm": row.text("id")?, "deployment": row.text("deployment")?, "tenant": row.text("tenant")?,
            "node": row.text("node")?, "state": row.text("state")?,
            "firstSeen": time(row, "first_seen")?, "lastSeen": time(row, "last_seen")?,
            "events": row.number("events")?, "findings": row.number("findings")?,
            "verdicts": verdicts.collect::<Result<Value>>()?,
        }))
    };
    let rows = call.link().await?.all(query).await?;
    Ok(call.page(rows.iter().map(vm).collect::<Result<_>>()?, |vm| key(vm, &["deployment", "vm"])))
}

pub(super) async fn usage(call: Call) -> Result<Response, Error> {
    let filters = call.takes("by vm since until cursor limit")?;
    if filters.since.iter().chain(&filters.until).any(|time| time.0 % HOUR != 0) {
        return Err(Error::bad_request(
            "usage is kept by the hour; give since and until on the hour",
        ));
    }
    let by_vm = filters.by == Grouping::Vm;
    let (members, columns) = match filters.by {
        Grouping::Tenant => (&["tenant"][..], "t.tenant"),
        Grouping::Vm => (&["tenant", "deployment", "vm"][..], "t.tenant, t.deployment, t.vm"),
    };
    let after = if by_vm { call.after::<3>()?.to_vec() } else { call.after::<1>()?.to_vec() };
    let query = call
        .scope(
            sql!("SELECT")
                .text(columns)
                .text(",")
                .text(USED)
                .text(if by_vm { NODE } else { "" })
                .text("FROM usage t"),
        )
        .given("AND t.vm = ?", filters.vm.as_ref())
        .given("AND t.hour >= ?", filters.since.map(|time| time.0))
        .given("AND t.hour < ?", filters.until.map(|time| time.0));
    let query =
        query.text("AND (").text(columns).text(") >").list(after).text("GROUP BY").text(columns);
    let query = query.text("ORDER BY").text(columns).then("LIMIT ?", [(call.limit() + 1).into()]);
    let used = |row: &Row| {
        let names = members
            .iter()
            .chain(by_vm.then_some(&"node"))
            .map(|member| Ok((*member, json!(row.text(member)?))));
        let sums = USED
            .split('"')
            .skip(1)
            .step_by(2)
            .map(|sum| Ok((sum, json!(row.get::<f64>(sum)? as u64))));
        names.chain(sums).collect::<Result<Value>>()
    };
    let rows = call.link().await?.all(query).await?;
    Ok(call.page(rows.iter().map(used).collect::<Result<_>>()?, |item| key(item, members)))
}

/// As `crosswitness verify --keys` reads them.
pub(super) async fn keys(call: Call) -> Result<Response, Error> {
    call.takes("hosting")?;
    let (mut link, mut keys) = (call.link().await?, VerifyKeys::default());
    for row in link.all(call.scope(sql!("SELECT t.deployment").text(HOSTS))).await? {
        let deployment = Deployment::find(&mut link, row.get("deployment")?)
            .await?
            .context("a deployment is gone")?;
        let clash = |_| {
            Error(
                StatusCode::CONFLICT,
                "two hosts have different keys with one id; ask for one node".into(),
            )
        };
        keys.merge(&deployment.public_keys()?).map_err(clash)?;
    }
    Ok(json(&RawValue::from_string(keys.to_json()).context("keys are JSON")?))
}
