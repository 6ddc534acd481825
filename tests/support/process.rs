//! The arcgate binary as a child process, which dies with its handle.

use std::{
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    sync::Arc,
};

use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    sync::watch,
    time::timeout,
};

use super::{Authority, Browser, COMMON_AUTHORITY, MAX_WAIT, upstream_speaks_http2};

/// How to start a proxy. Clones share the folder, so a clone starts it again.
#[derive(Clone)]
pub struct Launch {
    pub folder: Arc<TempDir>,
    pub arguments: Vec<String>,
    pub environment: Vec<(String, String)>,
    /// Shell commands that run first, such as `ulimit -n 64`.
    pub prelude: Option<String>,
}

impl Default for Launch {
    fn default() -> Self {
        let arguments = ["serve", "--config", "arcgate.toml"].map(String::from).into();
        let launch =
            Self { folder: Arc::new(TempDir::new().unwrap()), arguments, environment: Vec::new(), prelude: None };
        if upstream_speaks_http2() { launch.trusting(&COMMON_AUTHORITY) } else { launch }
    }
}

pub struct Output {
    pub succeeded: bool,
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a command to its end, in a folder of its own.
pub async fn run(arguments: &[&str]) -> Output {
    Launch::default().run(arguments).await
}

impl Launch {
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces the file in one step, as Kubernetes does.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        let (path, draft) = (self.path(name), self.path(".draft"));
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&draft, content).unwrap();
        std::fs::rename(draft, path).unwrap();
        self
    }

    pub fn database(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.path("data/sessions.db")).unwrap()
    }

    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.environment.push((name.into(), value.to_string()));
        self
    }

    /// Puts `authority` in place of the system's.
    pub fn trusting(self, authority: &Authority) -> Self {
        self.write("roots.pem", authority.pem());
        self.env("SSL_CERT_FILE", "roots.pem")
    }

    /// Has the proxy listen with a certificate from `authority`.
    pub fn with_tls(self, authority: &Authority) -> Self {
        let (certificate, key) = authority.issue();
        self.write("cert.pem", certificate).write("key.pem", key);
        self.env("ARCGATE_TLS__CERT_FILE", "cert.pem").env("ARCGATE_TLS__KEY_FILE", "key.pem")
    }

    pub fn args(self, arguments: &[&str]) -> Self {
        Self { arguments: arguments.iter().map(|argument| argument.to_string()).collect(), ..self }
    }

    fn command(&self) -> Command {
        let binary = env!("CARGO_BIN_EXE_arcgate");
        let mut command = Command::new(if self.prelude.is_some() { "sh" } else { binary });
        if let Some(prelude) = &self.prelude {
            command.args(["-c", &format!("{prelude}; exec \"$0\" \"$@\""), binary]);
        }
        let is_ours = |name: &String| {
            name.starts_with("ARCGATE_") || name == "RUST_LOG" || name.to_lowercase().ends_with("_proxy")
        };
        for name in std::env::vars().map(|(name, _)| name).filter(is_ours) {
            command.env_remove(name);
        }
        command.args(&self.arguments).envs(self.environment.clone()).current_dir(self.folder.path());
        command.stdin(Stdio::null()).kill_on_drop(true);
        command
    }

    pub async fn run(&self, arguments: &[&str]) -> Output {
        let output = timeout(MAX_WAIT, self.clone().args(arguments).command().output())
            .await
            .expect("the command ends")
            .unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Output {
            succeeded: output.status.success(),
            code: output.status.code(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    /// Returns at once, without the proxy's address.
    pub fn spawn(&self) -> Proxy {
        let mut child = self.command().stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let (writer, log) = watch::channel(String::new());
        let (reads_log, mut is_reading) = watch::channel(true);
        tokio::spawn(async move {
            while is_reading.wait_for(|is_reading| *is_reading).await.is_ok()
                && let Ok(Some(line)) = lines.next_line().await
            {
                writer.send_modify(|log| log.extend([&line, "\n"]));
            }
        });
        Proxy { child, log, reads_log, launch: self.clone(), address: String::new(), public_url: String::new() }
    }

    /// Returns once the proxy listens.
    pub async fn start(&self) -> Proxy {
        let mut proxy = self.spawn();
        let line = proxy.log_line(&["listening", "public_url"]).await;
        (proxy.address, proxy.public_url) = (field(&line, "address"), field(&line, "public_url"));
        proxy
    }
}

/// A field of a log line, in either format.
fn field(line: &str, name: &str) -> String {
    let after = line.split_once(name).unwrap().1.trim_start_matches(['=', '"', ':']);
    after.split([' ', '"']).next().unwrap().into()
}

pub struct Proxy {
    child: Child,
    log: watch::Receiver<String>,
    reads_log: watch::Sender<bool>,
    pub launch: Launch,
    /// `127.0.0.1:port`
    pub address: String,
    pub public_url: String,
}

impl Proxy {
    pub fn url(&self) -> String {
        let scheme = if self.launch.environment.iter().any(|(name, _)| name == "ARCGATE_TLS__CERT_FILE") {
            "https"
        } else {
            "http"
        };
        format!("{scheme}://{}", self.address)
    }

    pub fn browser(&self) -> Browser {
        Browser::new(self.url(), self.public_url.clone())
    }

    pub async fn monitoring(&self) -> Browser {
        let url = format!("http://{}", field(&self.log_line(&["monitoring", "address"]).await, "address"));
        Browser::new(url.clone(), url)
    }

    pub fn log(&self) -> String {
        self.log.borrow().clone()
    }

    /// Waits for a line that holds all of `words`.
    pub async fn log_line(&self, words: &[&str]) -> String {
        let find =
            |log: &String| log.lines().find(|line| words.iter().all(|word| line.contains(word))).map(String::from);
        let _ = timeout(MAX_WAIT, self.log.clone().wait_for(|log| find(log).is_some())).await;
        find(&self.log()).unwrap_or_else(|| panic!("no line with {words:?} in:\n{}", self.log()))
    }

    /// While the log is not read, its pipe fills up.
    pub fn read_log(&self, is_reading: bool) {
        self.reads_log.send_replace(is_reading);
    }

    /// Sends SIGHUP, and waits until the log tells its outcome.
    pub async fn reload(&self) {
        let (mut log, start) = (self.log.clone(), self.log.borrow().len());
        self.signal("HUP");
        let has_ended = |log: &String| log[start..].contains("reloaded the") || log[start..].contains("cannot reload");
        timeout(MAX_WAIT, log.wait_for(has_ended)).await.expect("the reload ends").unwrap();
    }

    pub fn pid(&self) -> u32 {
        self.child.id().unwrap()
    }

    pub fn signal(&self, name: &str) {
        assert!(send_signal(self.pid(), name));
    }

    /// Writes beyond this size then fail as on a full disk, if the prelude was `trap '' XFSZ`.
    pub fn limit_file_size(&self, bytes: &str) {
        let mut command = std::process::Command::new("prlimit");
        assert!(
            command.args([format!("--pid={}", self.pid()), format!("--fsize={bytes}:")]).status().unwrap().success()
        );
    }

    /// As `kill -9`.
    pub async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }

    /// Waits for the exit, and for the end of the log.
    pub async fn exit(&mut self) -> ExitStatus {
        let status = timeout(MAX_WAIT, self.child.wait()).await.expect("the proxy exits").unwrap();
        self.read_log(true);
        while self.log.changed().await.is_ok() {}
        status
    }

    /// A line of Linux's `/proc/PID/status`, such as `VmRSS` or its peak `VmHWM`, in bytes.
    pub fn memory(&self, measure: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with(measure)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024
    }

    /// From files, as Linux counts them.
    pub fn bytes_read(&self) -> u64 {
        let counters = std::fs::read_to_string(format!("/proc/{}/io", self.pid())).unwrap();
        counters.lines().find_map(|line| line.strip_prefix("rchar: ")?.parse().ok()).unwrap()
    }

    pub fn open_files(&self) -> usize {
        Path::new(&format!("/proc/{}/fd", self.pid())).read_dir().unwrap().count()
    }
}

/// `name` as `kill` takes it, such as `TERM`. Tells whether it was sent.
pub fn send_signal(pid: u32, name: &str) -> bool {
    let kill = format!("kill -{name} {pid}");
    std::process::Command::new("sh").args(["-c", &kill]).status().is_ok_and(|status| status.success())
}
