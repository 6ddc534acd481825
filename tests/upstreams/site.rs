//! A real web server before the simulator, and arcgate before that.

use std::{process::Stdio, sync::Arc};

use tokio::{
    net::{TcpListener, TcpStream},
    process::{Child, Command},
    sync::watch,
};
use tokio_util::task::AbortOnDropHandle;

use crate::support::*;

/// Each server hands this request to a listener that never answers.
pub const SLOW_EXPORT: &str = "/arcgis/rest/services/Basemap/MapServer/export";

#[derive(Clone, Copy, Debug)]
pub enum Server {
    /// With further directives.
    Nginx(&'static str),
    Apache,
    Tomcat,
}

pub struct Site {
    pub world: World,
    pub editor: Browser,
    /// The connections that slow exports have opened.
    exports: watch::Receiver<Vec<Arc<TcpStream>>>,
    files: Launch,
    _process: Child,
    _listener: AbortOnDropHandle<()>,
}

/// Where a server listens, and where it sends requests.
struct Addresses {
    port: u16,
    simulator: String,
    silent: String,
}

impl Site {
    pub async fn start(server: Server) -> Self {
        let (sim, files) = (Sim::start(Default::default()).await.unwrap(), Launch::default());
        let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let at = Addresses {
            port: free_port(),
            simulator: sim.origin(),
            silent: format!("http://{}", silent.local_addr().unwrap()),
        };
        let (accepted, exports) = watch::channel(Vec::new());
        let listener = tokio::spawn(async move {
            while let Ok((socket, _)) = silent.accept().await {
                accepted.send_modify(|sockets| sockets.push(Arc::new(socket)));
            }
        });
        let (certificate, key) = COMMON_AUTHORITY.issue();
        files.write("site.pem", certificate + &key);
        let mut command = match server {
            Server::Nginx(directives) => nginx(&files, &at, directives),
            Server::Apache => apache(&files, &at),
            Server::Tomcat => tomcat(&files, &at),
        };
        command.current_dir(files.folder.path()).stdin(Stdio::null()).kill_on_drop(true);
        let mut process = command.spawn().unwrap_or_else(|error| panic!("{server:?} must be installed: {error}"));
        eventually("the server listens", async || {
            assert!(process.try_wait().unwrap().is_none(), "{server:?} has stopped");
            TcpStream::connect(("127.0.0.1", at.port)).await.is_ok()
        })
        .await;
        // One worker, so that everyone's requests meet in one pool.
        let changes = format!("workers = 1\nroutes.gis.upstream = 'https://127.0.0.1:{}/arcgis'", at.port);
        let world = World::launch(sim, &changes, Launch::default().trusting(&COMMON_AUTHORITY)).await;
        let editor = world.sign_in("editor").await;
        Self { editor, world, exports, files, _process: process, _listener: AbortOnDropHandle::new(listener) }
    }

    /// Returns once the server is working on so many slow exports, counting from its start.
    pub async fn has_begun_exports(&self, count: usize) {
        let mut exports = self.exports.clone();
        let begun = tokio::time::timeout(MAX_WAIT, exports.wait_for(|sockets| sockets.len() >= count)).await.is_ok();
        assert!(begun, "the server works on {} of {count} exports", self.exports.borrow().len());
    }

    /// A line for each request that has been answered.
    pub fn protocols(&self) -> String {
        std::fs::read_to_string(self.files.path("access.log")).unwrap()
    }
}

fn nginx(files: &Launch, Addresses { port, simulator, silent }: &Addresses, directives: &str) -> Command {
    let temp = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path temp;"));
    let settings = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr crit; events {{}}
        http {{
            log_format protocols $server_protocol; access_log access.log protocols; client_max_body_size 0; {}
            server {{
                listen 127.0.0.1:{port} ssl http2; ssl_certificate site.pem; ssl_certificate_key site.pem;
                {directives}
                location = {SLOW_EXPORT} {{ proxy_pass {silent}; }}
                location / {{
                    proxy_pass {simulator}; proxy_http_version 1.1; proxy_next_upstream off;
                    proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $http_connection;
                }}
            }}
        }}",
        temp.concat(),
    );
    files.write("nginx.conf", settings);
    let mut command = Command::new("nginx");
    command.arg("-p").arg(files.folder.path()).args(["-c", "nginx.conf"]);
    command
}

fn apache(files: &Launch, Addresses { port, simulator, silent }: &Addresses) -> Command {
    let modules = ["mpm_event", "authz_core", "ssl", "http2", "proxy", "proxy_http"]
        .map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"));
    let settings = format!(
        "{}
        ServerName localhost
        Listen 127.0.0.1:{port}
        User #65534
        Group #65534
        PidFile apache.pid
        DefaultRuntimeDir .
        ErrorLog error.log
        CustomLog access.log %H
        ServerLimit 1
        ThreadLimit 150
        ThreadsPerChild 150
        MaxRequestWorkers 150
        Protocols h2 http/1.1
        SSLEngine on
        SSLCertificateFile site.pem
        ProxyPass {SLOW_EXPORT} {silent}/
        ProxyPass / {simulator}/",
        modules.concat(),
    );
    files.write("apache.conf", settings);
    let mut command = Command::new("/usr/sbin/apache2");
    command.args(["-X", "-f", "apache.conf", "-d"]).arg(files.folder.path());
    command
}

/// Tomcat has no proxy of its own, so a CGI script passes each request on.
fn tomcat(files: &Launch, Addresses { port, simulator, silent }: &Addresses) -> Command {
    const HOME: &str = "/usr/share/tomcat10";
    let server = format!(
        r#"<Server port="-1"><Service name="Catalina">
            <Connector address="127.0.0.1" port="{port}" SSLEnabled="true" bindOnInit="false">
                <UpgradeProtocol className="org.apache.coyote.http2.Http2Protocol"/>
                <SSLHostConfig><Certificate certificateFile="site.pem"/></SSLHostConfig>
            </Connector>
            <Engine name="Catalina" defaultHost="localhost"><Host name="localhost" appBase="none">
                <Valve className="org.apache.catalina.valves.AccessLogValve" directory="." prefix="access.log"
                    rotatable="false" buffered="false" pattern="%H"/>
                <Context path="" docBase="{}" privileged="true"><JarScanner scanClassPath="false"/></Context>
            </Host></Engine>
        </Service></Server>"#,
        files.path("app").display()
    );
    let parameters = [("cgiPathPrefix", "WEB-INF"), ("executable", "/bin/sh"), ("envHttpHeaders", "X-ESRI-.*")].map(
        |(name, value)| {
            format!("<init-param><param-name>{name}</param-name><param-value>{value}</param-value></init-param>")
        },
    );
    let application = format!(
        "<web-app metadata-complete=\"true\">
            <servlet>
                <servlet-name>relay</servlet-name>
                <servlet-class>org.apache.catalina.servlets.CGIServlet</servlet-class>{}
            </servlet>
            <servlet-mapping><servlet-name>relay</servlet-name><url-pattern>/arcgis/*</url-pattern></servlet-mapping>
        </web-app>",
        parameters.concat()
    );
    let relay = format!(
        r#"server={simulator}; [ "$REQUEST_URI" != {SLOW_EXPORT} ] || server={silent}
        head -c "${{CONTENT_LENGTH:-0}}" >/dev/null
        reply=$(curl -s --noproxy '*' -m 120 -X "$REQUEST_METHOD" \
            -H "x-esri-authorization: $HTTP_X_ESRI_AUTHORIZATION" "$server$REQUEST_URI?$QUERY_STRING")
        printf 'Content-Type: application/json\n\n%s' "$reply""#
    );
    files.write("conf/server.xml", server).write("app/WEB-INF/web.xml", application).write("app/WEB-INF/rest", relay);
    files.write("conf/catalina.properties", format!("common.loader={HOME}/lib/*.jar"));
    files.write("conf/logging.properties", "handlers=java.util.logging.ConsoleHandler\n.level=SEVERE");
    let mut command = Command::new("java");
    command.args(["-XX:TieredStopAtLevel=1", "-Djava.util.logging.config.file=conf/logging.properties"]);
    command.args([format!("-Dcatalina.home={HOME}"), format!("-Dcatalina.base={}", files.folder.path().display())]);
    command.args(["-cp", &format!("{HOME}/bin/bootstrap.jar:{HOME}/bin/tomcat-juli.jar")]);
    command.args(["org.apache.catalina.startup.Bootstrap", "start"]);
    command
}
