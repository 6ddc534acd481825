//! A client with a cookie jar that follows no redirect by itself and decodes nothing unasked.

use std::{
    io::Read,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use http::{HeaderMap, Method};
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use super::{ECHO, MAX_WAIT, sim};

pub const FORM: &str = "application/x-www-form-urlencoded";

/// Clones share the jar, like tabs.
#[derive(Clone)]
pub struct Browser {
    client: reqwest::Client,
    /// Where requests really go.
    pub url: String,
    public_url: String,
    jar: Arc<Mutex<Vec<(String, String)>>>,
    /// Every reply of the proxy's, for a search for leaks; None unless asked for.
    transcript: Option<Arc<Mutex<String>>>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    /// As it came, perhaps compressed.
    pub body: Bytes,
}

pub struct Request {
    browser: Browser,
    method: Method,
    url: String,
    headers: HeaderMap,
    body: Option<reqwest::Body>,
}

fn client(tls: Option<rustls::ClientConfig>) -> reqwest::Client {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let tls = tls.unwrap_or_else(|| super::certificates::trusting(None));
    let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).no_proxy().timeout(MAX_WAIT);
    builder.tls_backend_preconfigured(tls).build().unwrap()
}

impl Browser {
    pub fn new(url: String, public_url: String) -> Self {
        Self { client: client(None), url, public_url, jar: Arc::default(), transcript: None }
    }

    pub fn trusting(self, authority: &super::Authority) -> Self {
        Self { client: client(Some(authority.client_config())), ..self }
    }

    /// Like [`Self::trusting`], and offers HTTP/2.
    pub fn over_http2(self, authority: &super::Authority) -> Self {
        let mut tls = authority.client_config();
        tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Self { client: client(Some(tls)), ..self }
    }

    pub fn recording(self, transcript: &Arc<Mutex<String>>) -> Self {
        Self { transcript: Some(transcript.clone()), ..self }
    }

    /// The same person at another replica, or at a restarted one.
    pub fn at(&self, url: String) -> Self {
        Self { url, ..self.clone() }
    }

    /// The same browser, at a proxy that has another `public_url` since its restart.
    pub fn following(&self, proxy: &super::Proxy) -> Self {
        Self { public_url: proxy.public_url.clone(), ..self.at(proxy.url()) }
    }

    /// The same cookies in a jar of their own.
    pub fn copy(&self) -> Self {
        Self { jar: Arc::new(Mutex::new(self.jar.lock().unwrap().clone())), ..self.clone() }
    }

    pub fn cookies(&self) -> String {
        self.jar.lock().unwrap().iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("; ")
    }

    fn public_origin(&self) -> String {
        url::Url::parse(&self.public_url).unwrap().origin().ascii_serialization()
    }

    /// `target` is a path, or a URL on the public origin or elsewhere.
    pub fn request(&self, method: Method, target: &str) -> Request {
        let target = target.strip_prefix(&self.public_origin()).filter(|path| path.starts_with('/')).unwrap_or(target);
        let url = if target.starts_with('/') { format!("{}{target}", self.url) } else { target.into() };
        Request { browser: self.clone(), method, url, headers: HeaderMap::new(), body: None }
    }

    pub fn get(&self, target: &str) -> Request {
        self.request(Method::GET, target)
    }

    /// A form, from a page on the proxy's own origin.
    pub fn post(&self, target: &str, body: impl Into<reqwest::Body>) -> Request {
        let request =
            self.request(Method::POST, target).header("origin", &self.public_origin()).header("content-type", FORM);
        Request { body: Some(body.into()), ..request }
    }

    pub fn navigate(&self, target: &str) -> Request {
        self.get(target)
            .header("accept", "text/html")
            .header("sec-fetch-mode", "navigate")
            .header("sec-fetch-dest", "document")
    }

    /// Signs in on the portal's page that `begun` leads to, and returns the callback's URL.
    pub async fn at_portal(&self, begun: &Reply, user: &str) -> String {
        let form = format!("username={user}&password={}", sim::PASSWORD);
        self.post(begun.location(), form).await.location().into()
    }

    /// Goes through the sign-in, and returns the callback's reply.
    pub async fn sign_in(&self, user: &str) -> Reply {
        let begun = self.navigate(&format!("{}/_auth/login", self.public_url)).await;
        self.navigate(&self.at_portal(&begun, user).await).await
    }

    pub async fn signed_in(self, user: &str) -> Self {
        self.sign_in(user).await.expect(302);
        self
    }

    pub async fn make_key(&self, user: &str, name: &str) -> String {
        let begun =
            self.post(&format!("{}/_auth/keys", self.public_url), format!("name={}", super::encode(name))).await;
        let page = self.navigate(&self.at_portal(&begun, user).await).await.expect(200).text();
        page[page.find("agk_").unwrap()..][..47].into()
    }

    fn note(&self, reply: &Reply) {
        let mut jar = self.jar.lock().unwrap();
        for line in reply.headers.get_all("set-cookie").iter().map(|line| line.to_str().unwrap()) {
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            jar.retain(|(known, _)| known != name);
            if !line.contains("Max-Age=0") {
                jar.push((name.into(), value.into()));
            }
        }
        if let Some(transcript) = &self.transcript {
            *transcript.lock().unwrap() += &format!("{:?}\n{}\n", reply.headers, reply.text());
        }
    }
}

impl Request {
    /// An empty value removes the header.
    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        match value {
            "" => self.headers.remove(name),
            value => self.headers.insert(name, value.parse().unwrap()),
        };
        self
    }

    /// Returns as soon as the head is there.
    pub async fn begin(mut self) -> reqwest::Result<reqwest::Response> {
        let cookies = self.browser.cookies();
        if self.url.starts_with(&self.browser.url) && !cookies.is_empty() {
            self.headers.entry("cookie").or_insert(cookies.parse().unwrap());
        }
        let request = self.browser.client.request(self.method, self.url).headers(self.headers);
        self.body.into_iter().fold(request, reqwest::RequestBuilder::body).send().await
    }

    pub async fn try_send(self) -> reqwest::Result<Reply> {
        let (browser, is_to_proxy) = (self.browser.clone(), self.url.starts_with(&self.browser.url));
        let response = self.begin().await?;
        let reply = Reply {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.bytes().await?,
        };
        if is_to_proxy {
            browser.note(&reply);
        }
        Ok(reply)
    }
}

impl IntoFuture for Request {
    type Output = Reply;
    type IntoFuture = futures_util::future::BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.try_send().await.unwrap() })
    }
}

impl Reply {
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{:?}\n{:.2000}", self.headers, self.text());
        self
    }

    /// One of arcgate's own errors, by its `messageCode` less the prefix.
    #[track_caller]
    pub fn expect_error(self, status: u16, code: &str) -> Self {
        assert!(self.text().contains(&format!("ARCGATE_{code}")), "no {code} in {} {:.2000}", self.status, self.text());
        self.expect(status)
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.text().contains(words), "no {words:?} in {} {:.3000}", self.status, self.text());
        self
    }

    /// The answer to [`super::COUNT_PARKS`]: the simulator's town has 36 parks.
    #[track_caller]
    pub fn has_park_count(self) -> Self {
        self.says("36")
    }

    /// Empty if it is missing.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn location(&self) -> &str {
        assert!((301..=308).contains(&self.status), "no redirect: {} {}", self.status, self.text());
        self.header("location")
    }

    pub fn decoded(&self) -> Vec<u8> {
        let body = &self.body[..];
        let mut reader: Box<dyn Read> = match self.header("content-encoding") {
            _ if body.is_empty() => Box::new(body),
            "gzip" => Box::new(flate2::read::MultiGzDecoder::new(body)),
            "deflate" if body[0] & 0x8f == 8 => Box::new(flate2::read::ZlibDecoder::new(body)),
            "deflate" => Box::new(flate2::read::DeflateDecoder::new(body)),
            "br" => Box::new(brotli::Decompressor::new(body, 4096)),
            _ => Box::new(body),
        };
        let mut decoded = Vec::new();
        reader.read_to_end(&mut decoded).unwrap();
        decoded
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.decoded()).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        let Ok(json) = serde_json::from_str(&self.text()) else {
            panic!("no JSON: {} {:.2000}", self.status, self.text())
        };
        json
    }
}

/// Writes literal bytes, and returns all that comes back until the connection closes.
pub async fn raw(address: &str, bytes: impl AsRef<[u8]>) -> String {
    let mut socket = TcpStream::connect(address).await.unwrap();
    let mut reply = Vec::new();
    let talk = async {
        let _ = socket.write_all(bytes.as_ref()).await;
        let _ = socket.read_to_end(&mut reply).await;
    };
    timeout(MAX_WAIT, talk).await.expect("the connection closes");
    String::from_utf8_lossy(&reply).into()
}

/// The head of an edit, for a test that sends the body by itself.
pub fn post_head(browser: &Browser, framing: &str) -> String {
    format!(
        "POST {ECHO}/applyEdits HTTP/1.1\r\nhost: a\r\nsec-fetch-site: same-origin\r\ncookie: {}\r\n{framing}\r\n\r\n",
        browser.cookies()
    )
}
