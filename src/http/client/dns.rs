//! The system's resolver, with one look-up at a time for each host.
//!
//! A look-up cannot be cancelled. Each runs on a thread of its own, so a silent name server costs one
//! thread for each of its hosts, and holds up no other host and nothing on the blocking pool.

use std::{
    io,
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    sync::{Arc, LazyLock},
};

use tokio::sync::oneshot;

use crate::flights::Flights;

/// Everyone who waits gets a copy, also of the error.
type Found = Result<Vec<IpAddr>, Arc<io::Error>>;

pub async fn look_up(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let host = host.trim_matches(['[', ']']);
    let found = match host.parse() {
        Ok(address) => vec![address],
        Err(_) => shared_look_up(host, ask_system).await.map_err(|error| match error.raw_os_error() {
            Some(code) => io::Error::from_raw_os_error(code),
            None => io::Error::other(error),
        })?,
    };
    Ok(found.into_iter().map(|address| SocketAddr::new(address, port)).collect())
}

fn ask_system(host: &str) -> Found {
    Ok((host, 0).to_socket_addrs()?.map(|address| address.ip()).collect())
}

async fn shared_look_up(host: &str, ask: impl FnOnce(&str) -> Found + Send + 'static) -> Found {
    static LOOK_UPS: LazyLock<Flights<String, Found>> = LazyLock::new(|| Flights::new(Default::default()));
    let name = host.to_owned();
    let flight = LOOK_UPS.join(host.into(), || async {
        let (sender, receiver) = oneshot::channel();
        let thread = std::thread::Builder::new().name("dns".into()).spawn(move || sender.send(ask(&name)));
        thread?;
        receiver.await.map_err(io::Error::other)?
    });
    flight.outcome().await.unwrap_or_else(|| Err(io::Error::other("the look-up stopped unexpectedly").into()))
}

pub struct Resolver;

impl reqwest::dns::Resolve for Resolver {
    fn resolve(&self, name: reqwest::dns::Name) -> reqwest::dns::Resolving {
        Box::pin(async move { Ok(Box::new(look_up(name.as_str(), 0).await?.into_iter()) as reqwest::dns::Addrs) })
    }
}

impl redis::io::AsyncDNSResolver for Resolver {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> redis::RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move { Ok(Box::new(look_up(host, port).await?.into_iter()) as _) })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use futures_util::FutureExt;

    use super::*;
    use crate::system::lock;

    #[tokio::test]
    async fn a_silent_name_server_costs_one_thread_and_holds_up_no_other_host() {
        let (_name_server, silence) = std::sync::mpsc::channel();
        let silence = Arc::new(Mutex::new(silence));
        for _ in 0..100 {
            let silence = silence.clone();
            let ask = move |_: &str| lock(&silence).recv().unwrap_or(Ok(Vec::new()));
            assert!(shared_look_up("silent.example", ask).now_or_never().is_none());
        }
        assert!(look_up("localhost", 80).await.unwrap().iter().any(|address| address.ip().is_loopback()));
        assert_eq!(Arc::strong_count(&silence), 2);
    }
}
