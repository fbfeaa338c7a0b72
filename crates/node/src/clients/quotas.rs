//! What each client has used lately, against its rates and its limit on connections.

use std::collections::HashMap;
use std::net::Ipv6Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::ClientId;

/// A client that has been quiet may use this much of its rates at once.
const BURST: Duration = Duration::from_secs(1);
/// Further addresses share one entry, until others have been quiet for long enough to be forgotten.
const MAX_CLIENTS: usize = 65_536;
const OVERFLOW: ClientId = ClientId::Address(std::net::IpAddr::V6(Ipv6Addr::from_bits(u128::MAX)));
const FORGET_EVERY: Duration = Duration::from_secs(1);
/// Transactions that are not new fill no mempool, but they cost as much work. Their bytes are counted as the mempool
/// would count them.
const REPEATED_BYTES_PER_S: u64 = 32 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rates {
    pub requests_per_s: Option<u64>,
    /// Limits only the bytes that are submitted.
    pub bytes_per_s: Option<u64>,
}

/// Says which rate a client is over, and how long it must wait.
pub(crate) struct Exceeded {
    /// Describes the rate, in words that can follow "at most".
    pub limit: String,
    pub wait: Duration,
}

/// Each time here is when the client will have paid off what it has used. So a batch larger than the burst passes, and
/// is paid for later.
struct Usage {
    requests_until: Instant,
    bytes_until: Instant,
    repeats_until: Instant,
    /// Counts the client's live `QuotaPermit`s. The entry is never forgotten while it has any.
    permits: usize,
}

struct Table {
    usages: HashMap<ClientId, Usage>,
    /// The entries of clients that owe nothing are next removed at this time.
    forget_at: Instant,
}

pub(crate) struct Quotas {
    table: Mutex<Table>,
    started_at: Instant,
    /// No client's `repeats_until` is later than this many nanoseconds after `started_at`. It is read without the lock.
    repeats_until_ns: AtomicU64,
}

/// Counts one connection or request against a client, until it is dropped.
pub(crate) struct QuotaPermit {
    quotas: Arc<Quotas>,
    client: ClientId,
    /// The client had this many permits when it got this one, which is included.
    pub count: usize,
}

fn charge(until: &mut Instant, now: Instant, amount: usize, per_s: u64) {
    *until = (*until).max(now) + Duration::from_secs_f64(amount as f64 / per_s as f64);
}

impl Table {
    /// Returns the client's entry, and the key that it is kept under, which may be `OVERFLOW`.
    fn usage<'a>(&mut self, mut client: &'a ClientId, now: Instant) -> (&mut Usage, &'a ClientId) {
        if now >= self.forget_at {
            self.usages
                .retain(|_, it| it.permits > 0 || it.requests_until.max(it.bytes_until).max(it.repeats_until) > now);
            self.forget_at = now + FORGET_EVERY;
        }
        let is_new_address = matches!(client, ClientId::Address(_)) && !self.usages.contains_key(client);
        if is_new_address && self.usages.len() >= MAX_CLIENTS {
            client = &OVERFLOW;
        }
        let unused = Usage { requests_until: now, bytes_until: now, repeats_until: now, permits: 0 };
        (self.usages.entry(client.clone()).or_insert(unused), client)
    }
}

impl Quotas {
    pub fn new() -> Arc<Self> {
        let started_at = Instant::now();
        let table = Mutex::new(Table { usages: HashMap::new(), forget_at: started_at });
        Arc::new(Self { table, started_at, repeats_until_ns: AtomicU64::new(0) })
    }

    fn ns_since_start(&self, time: Instant) -> u64 {
        time.duration_since(self.started_at).as_nanos() as u64
    }

    /// Counts a request, unless the client must wait.
    pub fn admit(&self, client: &ClientId, rates: Rates, submits: bool, now: Instant) -> Result<(), Exceeded> {
        // Usually no rate is set and nobody is over the limit on repeats, and then no request needs the lock.
        let is_anyone_repeating = || self.repeats_until_ns.load(Ordering::Relaxed) >= self.ns_since_start(now + BURST);
        if rates == Rates::default() && !(submits && is_anyone_repeating()) {
            return Ok(());
        }
        let mut table = self.table.lock();
        let (usage, _) = table.usage(client, now);
        let limits = [
            (usage.requests_until, rates.requests_per_s, "requests"),
            (usage.bytes_until, rates.bytes_per_s.filter(|_| submits), "submitted bytes"),
            (usage.repeats_until, submits.then_some(REPEATED_BYTES_PER_S), "bytes of repeated transactions"),
        ];
        for (until, rate, what) in limits {
            if let Some((rate, wait)) = rate.zip(until.checked_duration_since(now + BURST)) {
                return Err(Exceeded { limit: format!("{rate} {what} a second"), wait });
            }
        }
        rates.requests_per_s.inspect(|rate| charge(&mut usage.requests_until, now, 1, *rate));
        Ok(())
    }

    pub fn charge_bytes(&self, client: &ClientId, rates: Rates, bytes: usize, now: Instant) {
        if let Some(rate) = rates.bytes_per_s {
            charge(&mut self.table.lock().usage(client, now).0.bytes_until, now, bytes, rate);
        }
    }

    /// Charges a client for work that added nothing to the mempool.
    pub fn charge_repeats(&self, client: &ClientId, bytes: usize, now: Instant) {
        if bytes > 0 {
            let mut table = self.table.lock();
            let (usage, _) = table.usage(client, now);
            charge(&mut usage.repeats_until, now, bytes, REPEATED_BYTES_PER_S);
            self.repeats_until_ns.fetch_max(self.ns_since_start(usage.repeats_until), Ordering::Relaxed);
        }
    }

    /// Counts one more connection or request. The caller compares the permit's `count` with its limit.
    pub fn acquire(self: &Arc<Self>, client: &ClientId) -> QuotaPermit {
        let mut table = self.table.lock();
        let (usage, client) = table.usage(client, Instant::now());
        usage.permits += 1;
        QuotaPermit { quotas: Arc::clone(self), client: client.clone(), count: usage.permits }
    }
}

impl Drop for QuotaPermit {
    fn drop(&mut self) {
        if let Some(usage) = self.quotas.table.lock().usages.get_mut(&self.client) {
            usage.permits -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn address(bits: u32) -> ClientId {
        ClientId::of_address(Ipv4Addr::from_bits(bits).into())
    }

    #[test]
    fn a_client_gets_one_burst_and_then_its_rate() {
        let quotas = Quotas::new();
        let start = Instant::now();
        let rates = Rates { requests_per_s: Some(10), bytes_per_s: None };
        let admitted = |ms: u64| quotas.admit(&address(1), rates, false, start + Duration::from_millis(ms)).is_ok();
        assert_eq!((0..100).filter(|_| admitted(0)).count(), 10);
        assert_eq!((1..=10_000).filter(|ms| admitted(*ms)).count(), 100);
    }

    #[test]
    fn a_large_batch_is_paid_for_afterwards_and_holds_up_no_read() {
        let quotas = Quotas::new();
        let start = Instant::now();
        let rates = Rates { requests_per_s: None, bytes_per_s: Some(1000) };
        quotas.charge_bytes(&address(1), rates, 8000, start);
        assert_eq!(quotas.admit(&address(1), rates, true, start).err().unwrap().wait, Duration::from_secs(7));
        assert!(quotas.admit(&address(1), rates, false, start).is_ok());
        assert!(quotas.admit(&address(2), rates, true, start).is_ok());
    }

    #[test]
    fn without_a_rate_a_request_leaves_the_table_alone() {
        let quotas = Quotas::new();
        for submits in [false, true] {
            assert!(quotas.admit(&address(1), Rates::default(), submits, Instant::now()).is_ok());
        }
        assert!(quotas.table.lock().usages.is_empty());
    }

    #[test]
    fn without_a_rate_repeats_still_hold_up_their_sender_alone() {
        let quotas = Quotas::new();
        let start = Instant::now();
        let admitted = |bits, now| quotas.admit(&address(bits), Rates::default(), true, now).is_ok();
        quotas.charge_repeats(&address(1), 3 * REPEATED_BYTES_PER_S as usize, start);
        assert!(!admitted(1, start));
        assert!(admitted(2, start));
        assert!(admitted(1, start + 3 * BURST));
    }

    #[test]
    fn the_table_is_bounded_and_forgets_the_quiet() {
        let quotas = Quotas::new();
        let start = Instant::now();
        let rates = Rates { requests_per_s: Some(1), bytes_per_s: None };
        let admitted = (0..70_000).filter(|bits| quotas.admit(&address(*bits), rates, false, start).is_ok()).count();
        assert_eq!((admitted, quotas.table.lock().usages.len()), (MAX_CLIENTS + 1, MAX_CLIENTS + 1));
        assert!(quotas.admit(&address(70_000), rates, false, start + 2 * BURST).is_ok());
        assert_eq!(quotas.table.lock().usages.len(), 1);
    }
}
