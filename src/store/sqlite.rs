//! The embedded store. Several processes may share its file.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use rusqlite::{Connection, ErrorCode, OptionalExtension, TransactionBehavior, params};
use tokio::sync::Mutex;

use super::{DELETIONS_KEPT, Expiring, PAGE, Page, Store, StoreError, unavailable};
use crate::clock;

const FILE: &str = "sessions.db";
const FORMAT: u32 = 1;
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value BLOB NOT NULL, expires_at INTEGER NOT NULL) STRICT;
    CREATE INDEX IF NOT EXISTS entries_by_expiry ON entries (expires_at);
    CREATE TABLE IF NOT EXISTS deletions (key TEXT NOT NULL, expires_at INTEGER NOT NULL) STRICT;
    CREATE INDEX IF NOT EXISTS deletions_by_expiry ON deletions (expires_at);
";
/// How long a call waits for another process's write, and for this process's one connection.
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Sqlite {
    /// An async lock, so that a queue of callers holds no threads.
    connection: Arc<Mutex<Connection>>,
    file: Arc<Path>,
}

fn after(span: Duration) -> i64 {
    (clock::now() + clock::millis(span)).cast_signed()
}

fn now() -> i64 {
    after(Duration::ZERO)
}

fn live(connection: &Connection, key: &str) -> rusqlite::Result<Option<Vec<u8>>> {
    let mut select = connection.prepare_cached("SELECT value FROM entries WHERE key = ?1 AND expires_at > ?2")?;
    select.query_row(params![key, now()], |row| row.get(0)).optional()
}

fn explain(error: rusqlite::Error) -> StoreError {
    let remedy = match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => "check the disk under data_dir, and its free room",
        Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen) => {
            "let arcgate write to data_dir and its files, then restart it"
        }
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
            "stop arcgate and restore sessions.db in data_dir, or delete it, which signs everyone out"
        }
        _ => return unavailable(error),
    };
    unavailable(format!("{error}; {remedy}"))
}

impl Sqlite {
    /// Only a proxy makes the file, so this also tells whether one has run with that folder.
    pub fn exists_in(folder: &Path) -> std::io::Result<bool> {
        folder.join(FILE).try_exists()
    }

    /// Whether a failure to open lies with the disk or with another process.
    pub fn may_recover_from(cause: &(dyn std::error::Error + 'static)) -> bool {
        let code = cause.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
        matches!(code, Some(ErrorCode::DatabaseBusy | ErrorCode::DiskFull | ErrorCode::SystemIoFailure))
    }

    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        // SQLite gives its side files the same mode.
        let connection = Connection::open(crate::system::create_private_file(folder, FILE, b"")?)?;
        connection.busy_timeout(TIMEOUT)?;
        let began = Instant::now();
        loop {
            // Switching to WAL ignores the busy timeout when two processes start together.
            match Self::prepare(&connection) {
                Err(error)
                    if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) && began.elapsed() < TIMEOUT =>
                {
                    std::thread::sleep(Duration::from_millis(10));
                }
                prepared => break prepared??,
            }
        }
        Ok(Self { connection: Arc::new(Mutex::new(connection)), file: folder.join(FILE).into() })
    }

    fn prepare(connection: &Connection) -> rusqlite::Result<Result<(), StoreError>> {
        let format: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if format > FORMAT {
            return Ok(Err(StoreError::Newer(format)));
        }
        // NORMAL loses nothing when the process dies, and at most the last writes when the machine does.
        connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")?;
        if format < FORMAT {
            connection.execute_batch(&format!("BEGIN IMMEDIATE; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT;"))?;
        }
        Ok(Ok(()))
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let locked = tokio::time::timeout(TIMEOUT, self.connection.clone().lock_owned()).await;
        let mut connection = locked.map_err(|_| unavailable("the database is busy"))?;
        let done = tokio::time::timeout(2 * TIMEOUT, tokio::task::spawn_blocking(move || work(&mut connection))).await;
        done.map_err(|_| unavailable("the disk under data_dir does not answer"))?.map_err(unavailable)?.map_err(explain)
    }
}

#[async_trait]
impl Store for Sqlite {
    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let key = key.to_owned();
        self.run(move |connection| live(connection, &key)).await
    }

    async fn compare_and_set(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        new: Option<Expiring<'_>>,
    ) -> Result<bool, StoreError> {
        let (key, expected) = (key.to_owned(), expected.map(Vec::from));
        let new = new.map(|(value, lifetime)| (value.to_vec(), lifetime));
        self.run(move |connection| {
            let change = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            if live(&change, &key)? != expected {
                return Ok(false);
            }
            match new {
                Some((value, lifetime)) => change
                    .prepare_cached("REPLACE INTO entries VALUES (?1, ?2, ?3)")?
                    .execute(params![key, value, after(lifetime)])?,
                None => change.prepare_cached("DELETE FROM entries WHERE key = ?1")?.execute([key])?,
            };
            change.commit().map(|()| true)
        })
        .await
    }

    async fn delete(&self, key: &str) -> Result<(), StoreError> {
        let key = key.to_owned();
        self.run(move |connection| {
            let change = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            change.execute("DELETE FROM entries WHERE key = ?1", [&key])?;
            change.execute("INSERT INTO deletions VALUES (?1, ?2)", params![key, after(DELETIONS_KEPT)])?;
            change.commit()
        })
        .await
    }

    async fn recently_deleted(&self) -> Result<Vec<String>, StoreError> {
        let file = self.file.clone();
        let deleted = self.run(move |connection| {
            let mut select = connection.prepare_cached("SELECT key FROM deletions WHERE expires_at > ?1")?;
            let deleted: Vec<String> = select.query_map([now()], |row| row.get(0))?.collect::<Result<_, _>>()?;
            // SQLite goes on writing to a deleted file, and all of that would be lost at the next start.
            Ok(file.try_exists().unwrap_or(true).then_some(deleted))
        });
        deleted
            .await?
            .ok_or_else(|| unavailable("sessions.db is gone from data_dir; restore it if you can, and restart arcgate"))
    }

    async fn page(&self, prefix: &str, from: Option<String>) -> Result<Page, StoreError> {
        let (from, until) = (from.unwrap_or_else(|| prefix.into()), format!("{prefix}\x7f"));
        self.run(move |connection| {
            let mut select = connection.prepare_cached(
                "SELECT key, value FROM entries WHERE key > ?1 AND key < ?2 AND +expires_at > ?3 ORDER BY key LIMIT ?4",
            )?;
            let rows =
                select.query_map(params![from, until, now(), PAGE as i64], |row| Ok((row.get(0)?, row.get(1)?)))?;
            let entries: Vec<(String, Vec<u8>)> = rows.collect::<Result<_, _>>()?;
            Ok(Page { next: entries.get(PAGE - 1).map(|(key, _)| key.clone()), entries })
        })
        .await
    }

    async fn sweep(&self) -> Result<(), StoreError> {
        self.run(|connection| {
            connection.execute("DELETE FROM entries WHERE expires_at <= ?1", [now()])?;
            connection.execute("DELETE FROM deletions WHERE expires_at <= ?1", [now()]).map(drop)
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_disk_that_hangs_fails_the_call_and_those_behind_it() {
        let folder = tempfile::tempdir().unwrap();
        let (store, (_disk, hung)) = (Sqlite::open(folder.path()).unwrap(), std::sync::mpsc::channel::<()>());
        let mut calls = std::pin::pin!(futures_util::future::join(store.run(move |_| Ok(hung.recv())), store.get("a")));
        assert!(calls.as_mut().now_or_never().is_none());
        tokio::time::advance(2 * TIMEOUT).await;
        let (first, second) = calls.await;
        assert!(first.unwrap_err().to_string().contains("disk") && second.is_err());
    }
}
