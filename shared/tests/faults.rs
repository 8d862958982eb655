//! The core on a virtual clock, with upstream faults, lost and repeated completions, restarts, rebuilds from a
//! stale KV and admin changes in flight. A failure prints its seed; `SEED=n` runs that one alone.
#![cfg(test)]

mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::panic::catch_unwind;

use serde_json::{Value, json};
use support::{MODEL, START, Tables, stored};
use tidegate_core::access::lineage::Lineage;
use tidegate_core::accounts::account::Account;
use tidegate_core::accounts::auth::Auth;
use tidegate_core::accounts::oauth::{TokenError, Tokens};
use tidegate_core::accounts::renewal::Renewal;
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::Coordinator;
use tidegate_core::coordinator::notification::{Bill, Notification};
use tidegate_core::provider::failover::{Failover, MAX_ATTEMPTS};
use tidegate_core::routing::health::Health;
use tidegate_core::routing::lease::{Lease, Leased};
use tidegate_core::routing::member::Member;
use tidegate_core::routing::pool::Pool;
use tidegate_core::routing::request::LeaseRequest;
use tidegate_core::settings::config::HOLD_SECS;
use tidegate_core::wire::reply::Reply;
use tidegate_core::wire::verdict::Verdict;

const SEEDS: u64 = 3000;
const REQUESTS: u64 = 40;
const SLOTS: usize = 3;

struct Request {
    lease_request: LeaseRequest,
    key: usize,
    failover: Failover,
    tried: Vec<String>,
}

enum Event {
    Lease(Request),
    /// With the account's epoch at the lease.
    Answer(Request, Box<Lease>, u64),
    Delivered(Notification, Option<Lesson>),
    Refreshed(String, Auth, Result<Tokens, TokenError>),
    Admin,
    Restart,
    Rebuild,
}

/// What a notification teaches about an account, if that is still in the epoch of the lease.
type Lesson = (String, u64, Verdict);

/// What the Pool has been told of an account, kept apart from the core's own idea of it.
#[derive(Default)]
struct Truth {
    /// Rises with each admin change.
    epoch: u64,
    /// In this epoch. Each raises the version of the stored record.
    refreshes: u64,
    disabled: bool,
    resting_until: Millis,
    /// Anything that could have opened its breaker or spoilt its token.
    doubtful: bool,
}

struct World {
    rng: fastrand::Rng,
    now: Millis,
    queue: BTreeMap<(Millis, u64), Event>,
    coordinator: Coordinator,
    keys: [Lineage; 2],
    truths: BTreeMap<String, Truth>,
    /// The requests that wait for each refresh in flight.
    refreshing: BTreeMap<String, Vec<Request>>,
    spent_tokens: BTreeSet<String>,
    /// Accounts as KV has had them, oldest first.
    kv: Vec<Vec<Account>>,
    rebuilt: bool,
    /// The requests whose completion has not been handled.
    running: BTreeSet<u64>,
    billed: BTreeSet<u64>,
    ended: u64,
}

fn account(number: usize, grant: u64) -> Member {
    let oauth = json!({"type": "oauth", "client_id": "c", "refresh": format!("grant-{grant}")});
    let fields = if number.is_multiple_of(2) {
        json!({"priority": number / 2})
    } else {
        json!({"provider": "vertex", "project": "p", "auth": oauth})
    };
    support::member(&format!("a{number}"), fields)
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let config = json!({"strategy": rng.choice(["round_robin", "first_available", "headroom"])});
        let coordinator = support::coordinator(config, (0..rng.usize(1..6)).map(|number| account(number, rng.u64(..))));
        let mut world = Self {
            truths: coordinator.pool.members.keys().map(|id| (id.clone(), Truth::default())).collect(),
            keys: [support::key(1, json!({})), support::key(2, json!({"max_concurrent": SLOTS, "budget_usd": 1000}))],
            kv: vec![coordinator.pool.members.values().map(|member| member.account.clone()).collect()],
            coordinator,
            rng,
            now: START,
            queue: BTreeMap::new(),
            refreshing: BTreeMap::new(),
            spent_tokens: BTreeSet::new(),
            rebuilt: false,
            running: BTreeSet::new(),
            billed: BTreeSet::new(),
            ended: 0,
        };
        for id in 0..REQUESTS {
            let mut lease_request = support::lease_request(id, &json!({"model": MODEL, "max_tokens": 10}));
            lease_request.conversation = world.rng.bool().then(|| world.rng.u8(..5).to_string());
            let request =
                Request { lease_request, key: world.rng.usize(..2), failover: Failover::default(), tried: Vec::new() };
            world.within(100_000, Event::Lease(request));
        }
        let rebuild = seed.is_multiple_of(8).then_some(Event::Rebuild);
        for event in [Event::Admin, Event::Admin, Event::Admin, Event::Admin, Event::Restart, Event::Restart]
            .into_iter()
            .chain(rebuild)
        {
            world.within(100_000, event);
        }
        world
    }

    fn within(&mut self, most_ms: u64, event: Event) {
        let after = self.rng.u64(..=most_ms);
        self.after(after, event);
    }

    fn after(&mut self, ms: u64, event: Event) {
        self.queue.insert((Millis(self.now.0 + ms), self.rng.u64(..)), event);
    }

    fn run(&mut self) {
        while let Some(((now, _), event)) = self.queue.pop_first() {
            self.now = now;
            match event {
                Event::Lease(request) => self.lease(request),
                Event::Answer(request, lease, epoch) => self.answer(request, *lease, epoch),
                Event::Delivered(notification, lesson) => self.handle(notification, lesson),
                Event::Refreshed(id, asked, result) => {
                    let truth = self.truths.entry(id.clone()).or_default();
                    truth.doubtful |= result.is_err();
                    truth.refreshes += u64::from(self.coordinator.pool.refreshed(&id, &asked, result, now).is_some());
                    self.kv.push(self.coordinator.pool.members.values().map(|member| member.account.clone()).collect());
                    self.refreshing
                        .remove(&id)
                        .into_iter()
                        .flatten()
                        .for_each(|request| self.after(0, Event::Lease(request)));
                }
                Event::Admin => self.administer(),
                Event::Restart => {
                    let Coordinator { pool, books } = &self.coordinator;
                    let member = |m: &Member| {
                        let refreshes = self.truths[&m.account.settings.id].refreshes;
                        Member::stored(stored(&m.account), m.version + refreshes, stored(&m.health))
                    };
                    let pool =
                        Pool::new(pool.config.clone(), pool.members.values().map(member), stored(&pool.rotation));
                    self.coordinator = Coordinator { pool, books: stored(books) };
                }
                Event::Rebuild => self.rebuild(),
            }
        }
        assert_eq!(self.ended, REQUESTS, "a request never ended");
        let recorded: u64 =
            self.coordinator.books.entries.usage.values().map(|(_, totals)| totals.tokens.output_tokens).sum();
        assert_eq!(recorded, 10 * self.billed.len() as u64, "usage was lost or counted twice");
        assert!(self.coordinator.books.requests_in_flight(self.now) <= self.running.len(), "a slot leaked");
        assert_eq!(
            self.coordinator.books.requests_in_flight(self.now.plus_secs(HOLD_SECS)),
            0,
            "a lost request's slot never expired"
        );
    }

    fn lease(&mut self, mut request: Request) {
        let lease_request = LeaseRequest { tried: request.failover.tried().clone(), ..request.lease_request.clone() };
        match self.coordinator.lease_for(&self.keys[request.key], &lease_request, &Tables::default(), self.now) {
            Ok(Leased::Ready(lease)) => {
                let truth = &self.truths[&lease.ticket.account_id];
                assert!(!truth.disabled && truth.resting_until <= self.now, "a lease on a disabled or resting account");
                assert!(request.tried.len() < MAX_ATTEMPTS, "too many attempts");
                let epoch = truth.epoch;
                self.running.insert(lease_request.id.0);
                request.tried.push(lease.ticket.account_id.clone());
                self.within(3000, Event::Answer(request, lease, epoch));
            }
            Ok(Leased::Wait(ms)) => {
                let pause = request.failover.waited(ms, self.rng.u16(..));
                self.after(pause, Event::Lease(request));
            }
            Ok(Leased::AfterRefresh(id)) => {
                if !self.refreshing.contains_key(&id) {
                    self.refresh(&id);
                }
                self.refreshing.entry(id).or_default().push(request);
            }
            Ok(Leased::PassThrough) => panic!("not in passthrough mode"),
            Err(refusal) => self.refused(&request, &refusal),
        }
    }

    fn refused(&mut self, request: &Request, refusal: &ApiError) {
        let could_serve = |(id, truth): (&String, &Truth)| {
            !truth.disabled && !truth.doubtful && truth.resting_until <= self.now && !request.tried.contains(id)
        };
        let excused = refusal.status == 429 || request.tried.len() >= MAX_ATTEMPTS;
        assert!(
            excused || !self.truths.iter().any(could_serve),
            "refused while a healthy account was untried: {refusal}"
        );
        self.close(
            support::completion(&request.lease_request, &self.keys[request.key], None, None),
            request.lease_request.id.0,
            None,
        );
    }

    /// The token server rotates the refresh token, and takes each only once.
    fn refresh(&mut self, id: &str) {
        let account = self.coordinator.pool.members[id].account.clone();
        let Some(Renewal::Send(request)) = account.renewal([0; 16], self.now) else { panic!("nothing to renew") };
        let form = String::from_utf8(request.call().body.unwrap().concat()).unwrap();
        let issued = json!({"access_token": "a", "refresh_token": self.rng.u64(..).to_string(), "expires_in": self.rng.u64(20..200)});
        let (status, body): (u16, Value) = match self.rng.u8(..6) {
            0 => (503, json!({})),
            _ if self.spent_tokens.insert(form) => (200, issued),
            _ => {
                // Only a KV that was stale when the Pool's storage was lost can bring a spent token back.
                assert!(self.rebuilt, "a refresh token was spent twice");
                (400, json!({"error": "invalid_grant"}))
            }
        };
        self.within(
            2000,
            Event::Refreshed(
                id.into(),
                account.auth.clone(),
                request.read(status, body.to_string().as_bytes(), self.now),
            ),
        );
    }

    fn answer(&mut self, mut request: Request, lease: Lease, epoch: u64) {
        let verdict = match self.rng.u8(..60) {
            0..6 => Verdict::Throttled { until: self.now.plus_secs(self.rng.u64(1..20)) },
            6..12 => Verdict::fault("down"),
            12 => Verdict::OutOfCredit { until: Some(self.now.plus_secs(self.rng.u64(1..60))), reason: "spent".into() },
            13 => Verdict::CredentialRefused { reason: "refused".into() },
            14 => Verdict::Unauthenticated,
            15..18 => Verdict::Rejected,
            18..21 => Verdict::ClientLeft,
            _ => Verdict::Served,
        };
        let lesson = Some((lease.ticket.account_id.clone(), epoch, verdict.clone()));
        if verdict.fails_over() {
            let pause = request.failover.failed(&lease, &verdict, Reply::json(500, &()), self.rng.u16(..));
            self.handle(
                Notification::Attempted(lease.ticket.outcome(verdict, &Default::default(), self.now).into()),
                lesson,
            );
            return self.after(pause, Event::Lease(request));
        }
        let bill = Bill::for_call(&support::usage(json!({"output_tokens": 10})), Some(MODEL), &verdict, 0);
        let notification =
            support::completion(&request.lease_request, &self.keys[request.key], Some((lease.ticket, verdict)), bill);
        self.close(notification, request.lease_request.id.0, lesson);
    }

    /// The completion is lost, or comes once, twice or three times.
    fn close(&mut self, notification: Notification, id: u64, lesson: Option<Lesson>) {
        self.ended += 1;
        self.running.insert(id);
        for _ in 0..self.rng.choice([0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2, 3]).unwrap() {
            self.within(2000, Event::Delivered(notification.clone(), lesson.clone()));
        }
    }

    fn handle(&mut self, notification: Notification, lesson: Option<Lesson>) {
        if let Notification::Closed(completion) = &notification {
            self.running.remove(&completion.id.0);
            self.billed.extend(completion.bill.as_ref().map(|_| completion.id.0));
        }
        self.coordinator.handle(notification, &Tables::default(), self.now).unwrap();
        let Some((truth, verdict)) = lesson.and_then(|(id, epoch, verdict)| {
            Some((self.truths.get_mut(&id).filter(|truth| truth.epoch == epoch)?, verdict))
        }) else {
            return;
        };
        match verdict {
            Verdict::Throttled { until } | Verdict::OutOfCredit { until: Some(until), .. } => {
                truth.resting_until = truth.resting_until.max(until)
            }
            Verdict::CredentialRefused { .. } => truth.disabled = true,
            Verdict::Fault { .. } | Verdict::Unauthenticated => truth.doubtful = true,
            _ => {}
        }
    }

    /// Enables, disables, replaces or removes an account.
    fn administer(&mut self) {
        let number = self.rng.usize(..self.truths.len());
        let id = format!("a{number}");
        let (epoch, action) = (self.truths[&id].epoch + 1, self.rng.u8(..4));
        let changed = match (self.coordinator.pool.members.get(&id), action) {
            (_, 0) => None,
            (Some(member), 1 | 2) => Some(member.patched(json!({"enabled": action == 1})).unwrap()),
            _ => Some((account(number, self.rng.u64(..)).account, Health::default())),
        };
        let disabled = !changed.as_ref().is_some_and(|(account, _)| account.enabled);
        self.truths.insert(id.clone(), Truth { epoch, disabled, ..Truth::default() });
        self.coordinator.pool.remove(&id);
        self.coordinator
            .pool
            .members
            .extend(changed.map(|(account, health)| (id, Member { account, version: epoch + 1, health })));
        self.kv.push(self.coordinator.pool.members.values().map(|member| member.account.clone()).collect());
    }

    /// The accounts come back as KV had them a while ago, with nothing learnt. The write buffer is kept, to be checked.
    fn rebuild(&mut self) {
        self.rebuilt = true;
        self.coordinator.pool.members.clear();
        for truth in self.truths.values_mut() {
            *truth = Truth { epoch: truth.epoch + 1, disabled: true, ..Truth::default() };
        }
        for account in self.kv[self.rng.usize(..self.kv.len())].clone() {
            let truth = self.truths.get_mut(&account.settings.id).unwrap();
            truth.disabled = !account.enabled;
            self.coordinator.pool.members.insert(
                account.settings.id.clone(),
                Member { account, version: truth.epoch + 1, health: Health::default() },
            );
        }
    }
}

#[test]
fn the_invariants_hold_under_faults() {
    let seeds = std::env::var("SEED").map_or(0..=SEEDS - 1, |seed| seed.parse().map(|seed| seed..=seed).unwrap());
    for seed in seeds {
        assert!(catch_unwind(|| World::new(seed).run()).is_ok(), "failed with SEED={seed}");
    }
}
