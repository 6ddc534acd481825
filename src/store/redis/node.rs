//! Finds out whether a Redis server is the master of every key.
//!
//! Managed services rename or deny commands, and the manual's ACL rule grants few. So every question
//! here may go unanswered, and only GET is sure to work.

use std::collections::HashMap;

use futures_util::future::join_all;
use redis::{Cmd, FromRedisValue, InfoDict, RedisError, Value, aio::MultiplexedConnection, cmd};

use super::redis_url::HostPort;
use crate::store::{StoreError, unavailable};

/// Keys that are read to see who serves them. They miss a shard with a tenth of the slots once in 700,000 times.
const PROBES: usize = 128;

pub enum Node {
    Master,
    /// With its master's address, which only a cluster tells.
    Replica(Option<HostPort>),
}

/// None if the server declines to answer.
async fn ask<T: FromRedisValue>(connection: &MultiplexedConnection, question: &Cmd) -> Result<Option<T>, StoreError> {
    match question.query_async::<Value>(&mut connection.clone()).await {
        Ok(answer) => Ok(T::from_redis_value(answer).ok()),
        Err(error) if error.code().is_some() => Ok(None),
        Err(error) => Err(unavailable(error)),
    }
}

fn text(value: Option<&Value>) -> Option<String> {
    String::from_redis_value_ref(value?).ok()
}

/// `namespace` starts the keys that may be read.
pub async fn examine(connection: &MultiplexedConnection, namespace: &str) -> Result<Node, StoreError> {
    // No ACL rule can deny HELLO.
    let hello: HashMap<String, Value> = ask(connection, cmd("HELLO").arg(2)).await?.unwrap_or_default();
    let mut role = text(hello.get("role"));
    if role.is_none() {
        role = ask::<Vec<Value>>(connection, &cmd("ROLE")).await?.and_then(|answer| text(answer.first()));
    }
    if role.is_none() {
        role = ask::<InfoDict>(connection, cmd("INFO").arg("replication")).await?.and_then(|info| info.get("role"));
    }
    let is_master = role.map(|role| role == "master");
    if text(hello.get("mode")).is_none_or(|mode| mode == "cluster")
        && let Some(master) = master_in_cluster(connection, namespace).await?
    {
        return if is_master == Some(true) { Err(StoreError::SeveralShards) } else { Ok(Node::Replica(Some(master))) };
    }
    // A server that does not name its role is taken for the master. If it is not, the first write fails.
    Ok(if is_master == Some(false) { Node::Replica(None) } else { Node::Master })
}

/// The other node that serves every key, if there is one.
async fn master_in_cluster(
    connection: &MultiplexedConnection,
    namespace: &str,
) -> Result<Option<HostPort>, StoreError> {
    let cluster = ask::<InfoDict>(connection, cmd("CLUSTER").arg("INFO")).await?;
    if cluster.and_then(|info| info.get::<usize>("cluster_size")).is_some_and(|shards| shards > 1) {
        return Err(StoreError::SeveralShards);
    }
    let probe = async |number| match cmd("GET")
        .arg(format!("{namespace}probe:{number}"))
        .exec_async(&mut connection.clone())
        .await
    {
        Ok(()) => Ok(None),
        Err(error) => moved_to(&error).map(Some).ok_or_else(|| unavailable(error)),
    };
    let mut owners = join_all((0..PROBES).map(probe)).await.into_iter().collect::<Result<Vec<_>, _>>()?;
    owners.dedup();
    if owners.len() > 1 { Err(StoreError::SeveralShards) } else { Ok(owners.pop().flatten()) }
}

/// The host is empty if it is that of the node which answered.
fn moved_to(error: &RedisError) -> Option<HostPort> {
    let (host, port) = error.redirect_node()?.0.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']).into(), port.parse().ok()?))
}
