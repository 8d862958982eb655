//! Failover by evidence, on a virtual clock: two keys work while a third sends whatever might do harm, against accounts
//! with hidden policies. A failure prints its seed; `SEED=n` runs that one alone.
#![cfg(test)]

mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::panic::catch_unwind;

use fastrand::Rng;
use serde_json::json;
use support::policy::{Asked, BETAS, FIELDS, MODELS, POISONS, Policy};
use support::{START, Tables, stored};
use tidegate_core::access::lineage::Lineage;
use tidegate_core::accounts::kind::ProviderKind;
use tidegate_core::accounts::renewal::Renewal;
use tidegate_core::base::time::Millis;
use tidegate_core::coordinator::Coordinator;
use tidegate_core::coordinator::notification::Notification;
use tidegate_core::provider::adapter::Provider;
use tidegate_core::provider::call::{Call, Content};
use tidegate_core::provider::failover::{Failover, MAX_ATTEMPTS};
use tidegate_core::provider::sanitize::sanitize;
use tidegate_core::routing::lease::{Lease, Leased};
use tidegate_core::routing::member::Member;
use tidegate_core::routing::pool::Pool;
use tidegate_core::routing::probe::{MAX_PROBES_IN_A_ROUND, Probe, ProbeStep};
use tidegate_core::routing::request::{LeaseRequest, RequestId};
use tidegate_core::routing::select::MAX_REFUSALS;
use tidegate_core::routing::status::Status;
use tidegate_core::wire::headers::Headers;
use tidegate_core::wire::operation::Operation;
use tidegate_core::wire::reply::Reply;
use tidegate_core::wire::verdict::Verdict;

const SEEDS: u64 = 2000;
const BUSY_MS: u64 = 240_000;
/// By then every outage is over, and has had the longest wait that it can have earned.
const CALM_MS: u64 = 3 * BUSY_MS;
const ATTACKER: usize = 2;
const LARGEST_HEALTH_BYTES: usize = 48 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Rules {
    Current,
    NoPhrases,
    /// Put back from before there were probes: a 403 disables the account.
    DisablingOn403,
    /// Likewise: a 400 in unknown words is the request's own fault.
    Relaying400,
}

struct Request {
    id: u64,
    key: usize,
    asked: Asked,
    session: Option<u8>,
    began: u64,
    failover: Failover,
    /// Each attempt's account and verdict, and whether it went without some betas.
    attempts: Vec<(usize, Verdict, bool)>,
    /// In the calm, a request is sent this many times more, and the last must be served if any account can.
    repeats: Option<usize>,
}

enum Event {
    Lease(Box<Request>),
    Answer(Box<Request>, Box<Lease>),
    /// With the count of restarts when it was sent.
    Probed(Box<Probe>, u32),
    Restart,
    Calm,
}

struct World {
    rules: Rules,
    rng: Rng,
    ms: u64,
    queue: BTreeMap<(u64, u64), Event>,
    coordinator: Coordinator,
    keys: [Lineage; 3],
    policies: Vec<Policy>,
    shapes: Vec<Asked>,
    requests: u64,
    restarts: u32,
    /// By account: when each probe was sent.
    probes: Vec<Vec<u64>>,
    probing: BTreeSet<usize>,
    /// The accounts that have refused the request of the calm, which another then served.
    shown_to_refuse: BTreeSet<usize>,
}

fn member(number: usize, provider: ProviderKind, priority: u8) -> Member {
    let token = json!({"type": "oauth", "client_id": "c", "refresh": "r", "access": "t", "expires": 1u64 << 47});
    let mut fields = match provider {
        ProviderKind::Anthropic => json!({}),
        ProviderKind::Vertex => json!({"project": "secret-project", "auth": token}),
        ProviderKind::Foundry => json!({"resource": "secret-resource"}),
        ProviderKind::Bedrock => json!({"region": "us-east-1"}),
    };
    (fields["provider"], fields["priority"]) = (json!(provider), json!(priority));
    support::member(&number.to_string(), fields)
}

fn some_of(all: &[&str], one_in: u8, rng: &mut Rng) -> BTreeSet<String> {
    all.iter().filter(|_| rng.u8(..one_in) == 0).map(|name| (*name).into()).collect()
}

impl Request {
    fn with_call<T>(&self, work: impl FnOnce(&Call<'_>) -> T) -> T {
        let Asked { model, betas, fields, prompt } = &self.asked;
        let mut body = json!({"model": model, "max_tokens": 50, "messages": [{"role": "user", "content": prompt}]});
        fields.iter().for_each(|field| body[field] = json!([{}]));
        let mut headers = Headers::from([("anthropic-beta".into(), Vec::from_iter(betas.clone()).join(","))]);
        headers.extend(self.session.map(|session| ("x-tidegate-session".into(), session.to_string())));
        let bytes = body.to_string().into_bytes();
        let content = Content::scan(&Operation::Messages, &bytes).unwrap();
        work(&Call { operation: Operation::Messages, query: None, headers: &headers, content })
    }
}

impl World {
    fn new(seed: u64, rules: Rules) -> Self {
        let mut rng = Rng::with_seed(seed);
        let policies: Vec<Policy> = (0..rng.usize(1..=6)).map(|_| Policy::new(&mut rng, BUSY_MS)).collect();
        let config = json!({"strategy": rng.choice(["round_robin", "first_available", "headroom"])});
        let members = policies.iter().enumerate().map(|(number, policy)| member(number, policy.provider, rng.u8(..2)));
        let coordinator = support::coordinator(config, members);
        let shape = |_| Asked {
            model: rng.choice(MODELS).unwrap().into(),
            betas: if rng.bool() { some_of(&BETAS, 2, &mut rng) } else { BTreeSet::new() },
            fields: some_of(&FIELDS, 5, &mut rng),
            prompt: "work".into(),
        };
        let mut world = Self {
            shapes: (0..4).map(shape).collect(),
            keys: [1, 2, 3].map(|number| support::key(number, json!({}))),
            probes: vec![Vec::new(); policies.len()],
            rules,
            rng,
            coordinator,
            policies,
            ms: 0,
            queue: BTreeMap::new(),
            requests: 0,
            restarts: 0,
            probing: BTreeSet::new(),
            shown_to_refuse: BTreeSet::new(),
        };
        for _ in 0..30 {
            let (key, asked, at) = (world.rng.usize(..2), world.usual_shape(), world.rng.u64(..BUSY_MS));
            world.send(at, key, asked, None);
        }
        let flood = world.rng.u64(..BUSY_MS - 20_000);
        for number in 0..50 {
            let (asked, at) =
                (world.mischief(), world.rng.u64(if number < 20 { 0..BUSY_MS } else { flood..flood + 20_000 }));
            world.send(at, ATTACKER, asked, None);
        }
        let restart = world.rng.u64(..BUSY_MS);
        world.after(restart, Event::Restart);
        world.after(CALM_MS, Event::Calm);
        world
    }

    fn usual_shape(&mut self) -> Asked {
        self.rng.choice(&self.shapes).unwrap().clone()
    }

    fn mischief(&mut self) -> Asked {
        let (mut asked, made_up) = (self.usual_shape(), format!("claude-made-up-{}", self.rng.u32(..)));
        match self.rng.u8(..8) {
            0 => asked.model = made_up,
            1 => asked.model += "-20000101",
            2 => asked.betas.extend((0..self.rng.u8(1..9)).map(|number| format!("{made_up}-{number}"))),
            3 => asked.fields.extend([made_up]),
            _ => asked.prompt = self.rng.choice(POISONS).unwrap().into(),
        }
        asked
    }

    fn send(&mut self, after: u64, key: usize, asked: Asked, repeats: Option<usize>) {
        self.requests += 1;
        let session = (repeats.is_none() && self.rng.bool()).then(|| self.rng.u8(..3));
        let (id, began, failover) = (self.requests, self.ms + after, Failover::default());
        let request = Request { id, key, asked, session, began, failover, attempts: Vec::new(), repeats };
        self.after(after, Event::Lease(request.into()));
    }

    fn after(&mut self, ms: u64, event: Event) {
        self.queue.insert((self.ms + ms, self.rng.u64(..)), event);
    }

    fn now(&self) -> Millis {
        Millis(START.0 + self.ms)
    }

    fn provider(&self, lease: &Lease) -> &'static dyn Provider {
        let kind = lease.settings.provider;
        if self.rules == Rules::NoPhrases { kind.without_phrases() } else { kind.provider() }
    }

    fn run(&mut self) {
        while let Some(&(next, _)) = self.queue.keys().next() {
            // The Pool's alarm.
            let alarm = self.coordinator.pool.next_probe_at().map(|at| at.0.saturating_sub(START.0).max(self.ms + 1));
            self.ms = alarm.unwrap_or(next).min(next);
            match (self.ms == next).then(|| self.queue.pop_first().unwrap().1) {
                Some(Event::Lease(request)) => self.lease(request),
                Some(Event::Answer(request, lease)) => self.answer(request, &lease),
                Some(Event::Probed(probe, restarts)) if restarts == self.restarts => self.answer_probe(&probe),
                Some(Event::Restart) => self.restart(),
                Some(Event::Calm) => self.calm(),
                Some(Event::Probed(..)) | None => {}
            }
            self.coordinator.pool.begin_probes(self.now()).iter().for_each(|id| self.probe(id));
        }
        for times in &self.probes {
            for (first, began) in times.iter().enumerate() {
                for (count, ended) in times[first..].iter().enumerate() {
                    assert!(count as u64 <= MAX_PROBES_IN_A_ROUND + (ended - began) / 1000, "too many probes");
                }
            }
        }
    }

    fn lease(&mut self, mut request: Box<Request>) {
        let lease_request =
            request.with_call(|call| call.lease_request(RequestId(request.id), &request.key.to_string()));
        let lease_request = LeaseRequest { tried: request.failover.tried().clone(), ..lease_request };
        match self.coordinator.lease_for(&self.keys[request.key], &lease_request, &Tables::default(), self.now()) {
            Ok(Leased::Ready(lease)) => {
                let latency = self.rng.u64(20..800);
                self.after(latency, Event::Answer(request, lease));
            }
            Ok(Leased::Wait(ms)) => {
                let pause = request.failover.waited(ms, self.rng.u16(..));
                self.after(pause, Event::Lease(request));
            }
            Ok(Leased::AfterRefresh(id)) => {
                self.refresh(&id);
                self.after(0, Event::Lease(request));
            }
            Ok(Leased::PassThrough) => panic!("not in passthrough mode"),
            Err(refusal) => {
                let reply = std::mem::take(&mut request.failover).give_up(refusal);
                self.end(&request, &reply);
            }
        }
    }

    fn refresh(&mut self, id: &str) {
        let (account, now) = (self.coordinator.pool.members[id].account.clone(), self.now());
        let Some(Renewal::Send(request)) = account.renewal([0; 16], now) else { panic!() };
        self.coordinator.pool.refreshed(id, &account.auth, request.read(200, br#"{"access_token":"t"}"#, now), now);
    }

    fn answer(&mut self, mut request: Box<Request>, lease: &Lease) {
        let (number, now, provider) =
            (lease.ticket.account_id.parse::<usize>().unwrap(), self.now(), self.provider(lease));
        let sent = request
            .with_call(|call| Asked::read(&provider.shape(call, lease, &self.coordinator.pool.config, now).unwrap()));
        let mut reply = self.policies[number].answer(&sent, self.ms, &mut self.rng);
        // A passing fault, which a second attempt gets past.
        if request.attempts.is_empty() && self.ms < BUSY_MS && self.rng.u8(..10) == 0 {
            reply = Reply::json(529, &());
        }
        let verdict = match (self.rules, reply.status, provider.judge(&Operation::Messages, &mut reply, now)) {
            (Rules::DisablingOn403, 403, _) => Verdict::CredentialRefused { reason: "permission denied".into() },
            (Rules::Relaying400, 400, Verdict::Declined) => Verdict::Rejected,
            (.., verdict) => verdict,
        };
        let mut reply = sanitize(reply, &verdict, lease);
        let named = reply.headers.get("x-tidegate-dropped-betas").into_iter().flat_map(|list| list.split(','));
        assert!(named.eq(request.asked.betas.difference(&sent.betas)), "betas were dropped unnamed");
        let outcome = match self.rules {
            Rules::DisablingOn403 => lease.ticket.clone().outcome(verdict.clone(), &reply.headers, now),
            _ => request.failover.outcome(lease, &verdict, &reply, now),
        };
        self.coordinator.handle(Notification::Attempted(outcome.into()), &Tables::default(), now).unwrap();
        request.attempts.push((number, verdict.clone(), sent.betas != request.asked.betas));
        if request.failover.ends(&verdict, &mut reply) {
            return self.end(&request, &reply);
        }
        let pause = request.failover.failed(lease, &verdict, reply, self.rng.u16(..));
        self.after(pause, Event::Lease(request));
    }

    /// Whether the pool has had reason to doubt the account since the request began. The wait after an outage is
    /// about as long as the outage was, and a preference from it lasts two minutes.
    fn is_excused(&self, number: usize, request: &Request) -> bool {
        let outage = &self.policies[number].outage;
        !outage.is_empty() && outage.start <= self.ms && request.began <= 2 * outage.end - outage.start + 125_000
    }

    fn end(&mut self, request: &Request, reply: &Reply) {
        let Request { key, asked, attempts, repeats, .. } = request;
        let story = format!("{asked:?} at {} ms: {attempts:?}, {}", self.ms, String::from_utf8_lossy(&reply.body));
        let passes = |verdict: &Verdict| ["served", "fault", "throttled", "unauthenticated"].contains(&verdict.name());
        let refusals: Vec<usize> =
            attempts.iter().filter(|(_, verdict, _)| !passes(verdict)).map(|(number, ..)| *number).collect();
        let refusers: BTreeSet<&usize> = refusals.iter().collect();
        let counted = refusals.iter().filter(|number| !self.is_excused(**number, request)).count();
        let dropped = attempts.last().is_some_and(|(.., dropped)| *dropped);
        assert!(attempts.len() <= MAX_ATTEMPTS, "too many attempts: {story}");
        assert!(counted <= MAX_REFUSALS + usize::from(dropped), "too many refusals: {story}");
        if *key == ATTACKER {
            return;
        }
        let sound = || (0..self.policies.len()).filter(|number| !self.is_excused(*number, request));
        // After the one attempt that it gets without some betas, a request may stop short of others that it could make.
        let was_within_reach = |number: &usize| match refusals.len() {
            ..MAX_REFUSALS => true,
            MAX_REFUSALS => refusers.contains(number),
            _ => false,
        };
        let tried = || sound().filter(was_within_reach);
        if reply.status != 200 {
            assert!(!tried().any(|number| self.policies[number].could_serve(asked)), "an account would serve {story}");
            let is_upstreams = attempts.is_empty() || sound().count() < self.policies.len() || reply.status != 503;
            assert!(is_upstreams, "a refusal was hidden: {story}");
        } else if dropped && self.policies.len() <= MAX_REFUSALS {
            let mut untried = sound().filter(|number| attempts.iter().all(|(tried, ..)| tried != number));
            assert!(
                !untried.any(|number| self.policies[number].serves(asked)),
                "betas were dropped needlessly: {story}"
            );
        }
        let Some(more) = *repeats else { return };
        let first = attempts.first().map(|(number, ..)| *number);
        assert!(
            first.is_none_or(|first| !self.shown_to_refuse.contains(&first)),
            "a refuser still goes first: {story}"
        );
        if let Some((server, Verdict::Served, _)) = attempts.last() {
            self.shown_to_refuse.extend(refusals.iter().filter(|refuser| *refuser != server));
        }
        match more.checked_sub(1) {
            Some(more) => self.send(1000, *key, asked.clone(), Some(more)),
            None => {
                assert_eq!(reply.status == 200, self.policies.iter().any(|policy| policy.could_serve(asked)), "{story}")
            }
        }
    }

    fn probe(&mut self, id: &str) {
        let number: usize = id.parse().unwrap();
        assert!(!self.probing.contains(&number), "two probes in flight");
        match self.coordinator.pool.next_probe(id, self.now()) {
            ProbeStep::Send(probe) => {
                self.probing.insert(number);
                self.probes[number].push(self.ms);
                let latency = self.rng.u64(20..800);
                self.after(latency, Event::Probed(probe, self.restarts));
            }
            ProbeStep::AfterRefresh => {
                self.refresh(id);
                self.probe(id);
            }
            _ => {}
        }
    }

    fn answer_probe(&mut self, probe: &Probe) {
        let (id, now) = (&probe.lease().ticket.account_id, self.now());
        let sent = Asked::read(&probe.call(&self.coordinator.pool.config, now).unwrap());
        assert!(sent.prompt == "Hi" && sent.fields.is_empty(), "a probe holds a client's content");
        let number: usize = id.parse().unwrap();
        let mut reply = self.policies[number].answer(&sent, self.ms, &mut self.rng);
        let verdict = self.provider(probe.lease()).judge(&probe.operation(), &mut reply, now);
        self.coordinator.probed(probe, &verdict, reply, now);
        self.probing.remove(&number);
        self.probe(id);
    }

    /// The Pool keeps what it has stored, and loses its probes.
    fn restart(&mut self) {
        let Coordinator { pool, books } = &self.coordinator;
        let member = |member: &Member| {
            assert!(json!(member.health).to_string().len() < LARGEST_HEALTH_BYTES, "stored state grows");
            Member { health: stored(&member.health), ..member.clone() }
        };
        let pool = Pool::new(pool.config.clone(), pool.members.values().map(member), stored(&pool.rotation));
        self.coordinator = Coordinator { pool, books: stored(books) };
        self.restarts += 1;
        self.probing.clear();
    }

    fn calm(&mut self) {
        for (view, policy) in self.coordinator.pool.view(self.now()).accounts.iter().zip(&self.policies) {
            // No probe guesses at a rare model. An account that has no other comes back with a request for it.
            let has = |model: &&str| policy.could_serve(&Asked { model: (*model).into(), ..Asked::default() });
            let is_back = view.status == Status::Available || !MODELS[..3].iter().any(has);
            assert!(is_back, "an account that recovered is still out: {view:?}");
        }
        let asked = self.usual_shape();
        self.send(0, 0, asked, Some(self.policies.len() + 1));
    }
}

fn first_failure(rules: Rules) -> Option<u64> {
    let mut seeds = std::env::var("SEED").map_or(0..=SEEDS - 1, |seed| seed.parse().map(|seed| seed..=seed).unwrap());
    seeds.find(|seed| catch_unwind(|| World::new(*seed, rules).run()).is_err())
}

#[test]
fn the_invariants_hold_against_hidden_policies() {
    assert_eq!(first_failure(Rules::Current), None, "the SEED that failed");
}

#[test]
fn they_hold_with_no_phrases_at_all() {
    assert_eq!(first_failure(Rules::NoPhrases), None, "the SEED that failed");
}

#[test]
fn they_fail_under_rules_that_go_by_a_single_refusal() {
    assert!(first_failure(Rules::DisablingOn403).is_some() && first_failure(Rules::Relaying400).is_some());
}
