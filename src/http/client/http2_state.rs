//! Which requests may share an HTTP/2 connection. This is a plain value: it reads no clock and no socket.
//!
//! Nobody may fare worse than on an HTTP/1.1 connection of their own, and servers make that hard in two ways. They
//! work on fewer streams than they announce, and queue the rest. And they close a connection, with all its streams,
//! that brings many resets or pings. So there are four rules:
//!
//! 1. A write travels alone, on a connection that has answered before and was heard from just now.
//! 2. A read joins only while the server would start on it at once.
//! 3. As the exception, one caller's quick reads may queue behind each other.
//! 4. No stream is ever reset. A connection with an abandoned stream takes no more, and closes after its last wanted one.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

use super::connect::MAX_CONNECTION_AGE;
use crate::http::CallerId;

/// What RFC 9113 advises a server to allow at least.
pub const MAX_STREAMS: usize = 100;
/// Apache works on six streams of a new connection, and Tomcat on twenty.
const WORKED_ON_AT_ONCE: usize = 6;
/// Apache goes down to two for a connection whose replies are not taken.
const MAX_SLOW_STREAMS: usize = 2;
/// A stream that has been open for longer is slow.
pub const QUICK: Duration = Duration::from_millis(150);
/// Under 60 pings a minute.
pub const PING_AFTER: Duration = Duration::from_millis(1100);
/// A connection on which the server has been silent for longer takes no write.
const MAX_SILENCE: Duration = Duration::from_secs(2);
/// After so long it is closed, if that loses nothing.
const DEAD_AFTER: Duration = Duration::from_secs(5);

/// How many pings a connection may send. These amounts stay within Tomcat's allowance, which is a strict one.
const PINGS_AT_FIRST: u32 = 6;
const PINGS_PER_REQUEST: u32 = 2;
const MAX_PINGS_SAVED: u32 = 100;

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    QuickRead,
    Read,
    Write,
}

#[derive(Clone, Copy, PartialEq)]
pub struct StreamNumber(u64);

struct Stream {
    number: StreamNumber,
    caller: CallerId,
    work: Work,
    began: Instant,
    has_reply: bool,
}

pub struct Http2State {
    /// The streams that somebody wants, oldest first.
    streams: VecDeque<Stream>,
    streams_ever: u64,
    max_streams: usize,
    is_connected: bool,
    has_answered: bool,
    is_retired: bool,
    pings_left: u32,
    awaits_pong: bool,
    opened: Instant,
    last_heard: Instant,
    last_used: Instant,
}

impl Http2State {
    /// `max_streams` holds until the server states its own limit.
    pub fn new(max_streams: usize, now: Instant) -> Self {
        Self {
            streams: VecDeque::new(),
            streams_ever: 0,
            max_streams,
            is_connected: false,
            has_answered: false,
            is_retired: false,
            pings_left: PINGS_AT_FIRST,
            awaits_pong: false,
            opened: now,
            last_heard: now,
            last_used: now,
        }
    }

    pub fn admits(&self, caller: CallerId, work: Work, now: Instant) -> bool {
        let count = self.streams.len();
        if self.is_finished(now) || count >= self.max_streams {
            return false;
        }
        let was_just_heard = now < self.last_heard + MAX_SILENCE;
        if work == Work::Write {
            return count == 0 && self.has_answered && was_just_heard;
        }
        // Without pings a silence proves nothing, and a request that can be repeated may find out.
        let may_be_alive = was_just_heard || !self.awaits_pong && self.can_repeat_all();
        if !may_be_alive || self.streams.front().is_some_and(|oldest| oldest.work == Work::Write) {
            return false;
        }
        let is_slow = |stream: &Stream| self.is_connected && now >= stream.began + QUICK;
        if count < WORKED_ON_AT_ONCE {
            return self.streams.iter().filter(|stream| is_slow(stream)).count() < MAX_SLOW_STREAMS;
        }
        work == Work::QuickRead
            && !self.streams.front().is_some_and(is_slow)
            && self.streams.iter().all(|stream| stream.caller == caller && stream.work == work)
    }

    pub fn begin(&mut self, caller: CallerId, work: Work, now: Instant) -> StreamNumber {
        self.streams_ever += 1;
        self.pings_left = MAX_PINGS_SAVED.min(self.pings_left + PINGS_PER_REQUEST);
        let number = StreamNumber(self.streams_ever);
        self.streams.push_back(Stream { number, caller, work, began: now, has_reply: false });
        number
    }

    /// The handshake is over, and the streams that waited for it begin.
    pub fn connected(&mut self, now: Instant) {
        self.is_connected = true;
        self.last_heard = now;
        self.streams.iter_mut().for_each(|stream| stream.began = now);
    }

    pub fn reply_began(&mut self, number: StreamNumber) {
        self.has_answered = true;
        if let Some(stream) = self.streams.iter_mut().find(|stream| stream.number == number) {
            stream.has_reply = true;
        }
    }

    pub fn end(&mut self, number: StreamNumber, now: Instant) {
        self.last_used = now;
        if let Some(at) = self.streams.iter().position(|stream| stream.number == number) {
            self.streams.remove(at);
        }
    }

    /// From now on it takes no request.
    pub fn retire(&mut self) {
        self.is_retired = true;
    }

    pub fn set_stream_limit(&mut self, announced: usize) {
        self.max_streams = announced.min(MAX_STREAMS);
    }

    pub fn heard(&mut self, now: Instant) {
        self.last_heard = now;
    }

    pub fn has_answered(&self) -> bool {
        self.has_answered
    }

    pub fn silence(&self, now: Instant) -> Duration {
        now - self.last_heard
    }

    /// False if the server might take offence at another ping.
    pub fn try_ping(&mut self) -> bool {
        self.awaits_pong = self.pings_left > 0;
        self.pings_left = self.pings_left.saturating_sub(1);
        self.awaits_pong
    }

    pub fn pong(&mut self) {
        self.awaits_pong = false;
    }

    /// Whether every request on it would be sent again if it closed.
    fn can_repeat_all(&self) -> bool {
        self.streams.iter().all(|stream| stream.work != Work::Write && !stream.has_reply)
    }

    /// A server may only be stalled, so a write or a download goes on waiting.
    pub fn should_close(&self, now: Instant) -> bool {
        let seems_dead = self.awaits_pong && self.silence(now) >= DEAD_AFTER;
        self.is_retired && self.streams.is_empty() || (seems_dead || self.max_streams == 0) && self.can_repeat_all()
    }

    /// Whether it will never take a request again.
    pub fn is_finished(&self, now: Instant) -> bool {
        self.is_retired || now >= self.opened + MAX_CONNECTION_AGE
    }

    /// None while it has streams.
    pub fn idle_for(&self, now: Instant) -> Option<Duration> {
        self.streams.is_empty().then(|| now - self.last_used)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::{Work::*, *};

    fn state_with(streams: &[(&str, Work, usize)]) -> Http2State {
        let mut state = Http2State::new(MAX_STREAMS, Instant::now());
        state.connected(Instant::now());
        for &(name, work, count) in streams {
            for _ in 0..count {
                state.begin(CallerId::of_person(name), work, Instant::now());
            }
        }
        state
    }

    fn admits(state: &Http2State, name: &str, work: Work) -> bool {
        state.admits(CallerId::of_person(name), work, Instant::now())
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_callers_own_quick_reads_queue_behind_each_other() {
        assert!(admits(&state_with(&[("ann", Read, 5)]), "bob", Read));
        assert!(!admits(&state_with(&[("ann", Read, 6)]), "ann", QuickRead));
        assert!(!admits(&state_with(&[("ann", QuickRead, 1), ("bob", QuickRead, 5)]), "bob", QuickRead));
        assert!(!admits(&state_with(&[("ann", QuickRead, 100)]), "ann", QuickRead));
        let view = state_with(&[("ann", QuickRead, 99)]);
        assert!(admits(&view, "ann", QuickRead) && !admits(&view, "ann", Read) && !admits(&view, "bob", QuickRead));
        advance(QUICK).await;
        assert!(!admits(&view, "ann", QuickRead));
    }

    #[tokio::test(start_paused = true)]
    async fn two_slow_streams_fill_a_connection_but_a_slow_handshake_does_not() {
        let [one, two] = [1, 2].map(|count| state_with(&[("ann", Read, count)]));
        let mut connecting = Http2State { is_connected: false, ..state_with(&[("ann", QuickRead, 50)]) };
        advance(QUICK).await;
        assert!(admits(&one, "bob", Read) && !admits(&two, "bob", Read) && admits(&connecting, "ann", QuickRead));
        connecting.connected(Instant::now());
        assert!(admits(&connecting, "ann", QuickRead));
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_travels_alone_on_a_connection_that_has_answered_and_was_just_heard() {
        assert!(!admits(&state_with(&[]), "ann", Write) && !admits(&state_with(&[("ann", Write, 1)]), "ann", Read));
        let mut state = state_with(&[("ann", Read, 1)]);
        state.reply_began(StreamNumber(1));
        assert!(!admits(&state, "ann", Write));
        state.end(StreamNumber(1), Instant::now());
        assert!(admits(&state, "bob", Write));
        advance(MAX_SILENCE).await;
        assert!(!admits(&state, "bob", Write) && admits(&state, "bob", Read));
        state.heard(Instant::now());
        assert!(admits(&state, "bob", Write));
    }

    #[tokio::test(start_paused = true)]
    async fn a_retired_connection_takes_nothing_and_closes_after_its_last_wanted_stream() {
        let mut state = state_with(&[("ann", Read, 1)]);
        state.retire();
        assert!(!admits(&state, "bob", Read) && !state.should_close(Instant::now()));
        state.end(StreamNumber(1), Instant::now());
        assert!(state.should_close(Instant::now()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_dead_or_useless_connection_closes_only_if_all_on_it_can_be_sent_again() {
        for (work, has_reply, closes) in [(Read, false, true), (Read, true, false), (Write, false, false)] {
            let [mut silent, mut useless] = [(); 2].map(|()| state_with(&[("ann", work, 1)]));
            if has_reply {
                silent.reply_began(StreamNumber(1));
                useless.reply_began(StreamNumber(1));
            }
            useless.set_stream_limit(0);
            assert!(silent.try_ping() && !silent.should_close(Instant::now()));
            advance(DEAD_AFTER).await;
            assert_eq!([silent, useless].map(|state| state.should_close(Instant::now())), [closes; 2]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn requests_earn_pings() {
        let mut state = state_with(&[("ann", Read, 1)]);
        assert_eq!(std::iter::repeat_with(|| state.try_ping()).take_while(|may| *may).count(), 8);
    }
}
