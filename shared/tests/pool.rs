#![cfg(test)]

use serde_json::json;
use tidegate_core::access::keys::Caller;
use tidegate_core::accounts::account::Account;
use tidegate_core::base::error::ApiError;
use tidegate_core::base::time::Millis;
use tidegate_core::provider::failover::{Failover, MAX_ATTEMPTS};
use tidegate_core::routing::health::Health;
use tidegate_core::routing::lease::{AttemptHistory, Leased, Outcome, Ticket};
use tidegate_core::routing::member::Member;
use tidegate_core::routing::placement::Placement;
use tidegate_core::routing::pool::Pool;
use tidegate_core::routing::probe::ProbeStep;
use tidegate_core::settings::config::Config;
use tidegate_core::wire::lane::{Lane, RateClass};
use tidegate_core::wire::reply::Reply;
use tidegate_core::wire::verdict::Verdict;

fn at(secs: u64) -> Millis {
    Millis(secs * 1000)
}

fn lane(bucket: RateClass, model: &str) -> Lane {
    Lane { bucket, model: Some(model.into()), more_models: Vec::new(), features: Default::default() }
}

/// Accounts named `a00`, `a01` and so on, all in one quota group.
fn pool_of(size: usize) -> Pool {
    let members = (0..size).map(|n| {
        let account = json!({"id": format!("a{n:02}"), "provider": "anthropic", "quota_group": "g", "auth": {"type": "api_key", "key": "k"}});
        Member { account: Account::parse(account).unwrap(), version: 1, health: Health::default() }
    });
    Pool::new(Config::parse(json!({})).unwrap(), members, Default::default())
}

fn lease(pool: &mut Pool, secs: u64) -> Result<Ticket, ApiError> {
    lease_for("key", pool, secs)
}

fn lease_for(key_id: &str, pool: &mut Pool, secs: u64) -> Result<Ticket, ApiError> {
    let placement = Placement { caller: Some(Caller::of(key_id)), ..Placement::default() };
    pool.lease(&lane(RateClass::Messages, "m"), &placement, &AttemptHistory::default(), at(secs)).map(|leased| {
        match leased {
            Leased::Ready(lease) => lease.ticket,
            other => panic!("{other:?}"),
        }
    })
}

fn settle(pool: &mut Pool, ticket: &Ticket, verdict: Verdict, secs: u64) {
    pool.settle(&Outcome { ticket: ticket.clone(), verdict, reading: None }, at(secs));
}

fn wait(pool: &mut Pool, secs: u64) -> Option<u64> {
    lease(pool, secs).unwrap_err().retry_after_secs
}

#[test]
fn a_throttle_rests_one_model_across_the_group_and_never_gets_shorter() {
    let mut pool = pool_of(2);
    let ticket = lease(&mut pool, 0).unwrap();
    settle(&mut pool, &ticket, Verdict::Throttled { until: at(30) }, 0);
    settle(&mut pool, &ticket, Verdict::Throttled { until: at(5) }, 1);
    assert_eq!(wait(&mut pool, 10), Some(20));
    for other in [lane(RateClass::Messages, "other"), lane(RateClass::CountTokens, "m"), lane(RateClass::Fast, "m")] {
        assert!(pool.lease(&other, &Placement::default(), &AttemptHistory::default(), at(10)).is_ok());
    }
    assert!(lease(&mut pool, 30).is_ok());
}

#[test]
fn a_cooldown_outlasts_late_outcomes() {
    let mut pool = pool_of(1);
    let ticket = lease(&mut pool, 0).unwrap();
    let spent = |until| Verdict::OutOfCredit { until, reason: "spent".into() };
    for verdict in [spent(None), spent(Some(at(60))), Verdict::Served, Verdict::fault("late")] {
        settle(&mut pool, &ticket, verdict, 0);
        assert_eq!(wait(&mut pool, 0), Some(7200));
    }
    assert!(lease(&mut pool, 7200).is_ok());
}

#[test]
fn the_breaker_opens_on_a_run_of_faults_and_closes_by_one_probe() {
    let mut pool = pool_of(1);
    let early = lease(&mut pool, 0).unwrap();
    for n in 0..10 {
        assert!(lease(&mut pool, 0).is_ok());
        settle(&mut pool, &early, if n == 4 { Verdict::Served } else { Verdict::fault("down") }, 0);
    }
    settle(&mut pool, &early, Verdict::Served, 0);
    assert_eq!(wait(&mut pool, 0), Some(15));

    let probe = lease(&mut pool, 15).unwrap();
    assert!(lease(&mut pool, 15).is_err());
    settle(&mut pool, &probe, Verdict::fault("down"), 15);
    assert_eq!(wait(&mut pool, 15), Some(30));

    let _never_reported = lease(&mut pool, 45).unwrap();
    let abandoned = lease(&mut pool, 105).unwrap();
    settle(&mut pool, &abandoned, Verdict::ClientLeft, 105);
    let probe = lease(&mut pool, 105).unwrap();
    settle(&mut pool, &probe, Verdict::Served, 105);
    assert!(lease(&mut pool, 105).is_ok() && lease(&mut pool, 105).is_ok());
}

#[test]
fn a_breaker_stops_a_key_only_if_it_would_be_open_without_any_one_other_key() {
    let after_faults_of = |keys: &str| {
        let mut pool = pool_of(1);
        for key in keys.chars() {
            let ticket = lease_for(&key.to_string(), &mut pool, 0).unwrap();
            settle(&mut pool, &ticket, Verdict::fault("down"), 0);
        }
        pool
    };
    for (faults, stopped) in [("aaaaa", "a"), ("aaaaab", "a"), ("abaaa", ""), ("aaaaabbbbb", "abz"), ("abcdef", "abz")]
    {
        let mut pool = after_faults_of(faults);
        let is_stopped = |key: &char| lease_for(&key.to_string(), &mut pool, 1).is_err();
        assert_eq!("abz".chars().filter(is_stopped).collect::<String>(), stopped, "{faults}");
    }

    let mut pool = after_faults_of("aaaaa");
    let opinion = lease_for("b", &mut pool, 1).unwrap();
    settle(&mut pool, &opinion, Verdict::Served, 1);
    assert!(lease_for("a", &mut pool, 1).is_ok());

    let mut pool = after_faults_of("aaaaa");
    let trial = lease_for("a", &mut pool, 15).unwrap();
    settle(&mut pool, &trial, Verdict::fault("down"), 15);
    for opinion in [(); 5].map(|()| lease_for("b", &mut pool, 16).unwrap()) {
        settle(&mut pool, &opinion, Verdict::fault("down"), 16);
    }
    assert_eq!(lease_for("z", &mut pool, 16).unwrap_err().retry_after_secs, Some(15));
}

#[test]
fn a_refusal_of_a_replaced_credential_is_ignored() {
    let mut pool = pool_of(1);
    let ticket = lease(&mut pool, 0).unwrap();
    pool.members.get_mut("a00").unwrap().version += 1;
    settle(&mut pool, &ticket, Verdict::CredentialRefused { reason: "old key".into() }, 0);
    assert!(lease(&mut pool, 0).is_ok());
}

#[test]
fn attempts_are_bounded_and_go_to_new_accounts_first() {
    for (size, attempts) in [(1, 3), (2, 3), (5, 5), (30, MAX_ATTEMPTS)] {
        let (mut pool, mut failover, mut visited) = (pool_of(size), Failover::default(), Vec::new());
        while let Ok(Leased::Ready(lease)) =
            pool.lease(&lane(RateClass::Messages, "m"), &Placement::default(), failover.tried(), at(0))
        {
            let pause = failover.failed(&lease, &Verdict::fault("down"), Reply::json(529, &()), u16::MAX);
            visited.push(lease.ticket.account_id);
            assert!(pause <= 1000 && visited.len() <= MAX_ATTEMPTS);
        }
        assert_eq!(visited.len(), attempts);
        visited.sort();
        visited.dedup();
        assert_eq!(visited.len(), size.min(attempts));
    }
}

#[test]
fn a_refused_request_takes_nothing_out_by_itself() {
    for verdict in
        [Verdict::ModelNotOffered, Verdict::Declined, Verdict::CredentialRefused { reason: "said so".into() }]
    {
        let mut pool = pool_of(1);
        let outcome = lease(&mut pool, 0).unwrap().report(verdict, &Reply::json(403, &()), at(0));
        pool.settle(&outcome, at(0));
        assert!(lease(&mut pool, 0).is_ok() && pool.next_probe_at().is_some());
    }
}

#[test]
fn an_account_that_is_out_is_tried_after_15_seconds_and_then_at_doubling_intervals_up_to_an_hour() {
    let mut pool = pool_of(1);
    let ticket = lease(&mut pool, 0).unwrap();
    settle(&mut pool, &ticket, Verdict::Unauthenticated, 0);
    let mut now = at(0);
    for secs in [15, 30, 60, 120, 240, 480, 960, 1920, 3600, 3600] {
        now = now.plus_secs(secs);
        assert_eq!((pool.next_probe_at(), pool.begin_probes(now).len()), (Some(now), 1));
        while !matches!(pool.next_probe("a00", now), ProbeStep::Done) {}
    }
}

#[test]
fn an_account_with_a_stated_time_gets_no_probe_before_it() {
    let mut pool = pool_of(1);
    let ticket = lease(&mut pool, 0).unwrap();
    settle(&mut pool, &ticket, Verdict::OutOfCredit { until: Some(at(86_400)), reason: "spent".into() }, 0);
    assert_eq!(pool.next_probe_at(), Some(at(86_400)));
    assert!(pool.begin_probes(at(86_400)).is_empty() && pool.next_probe_at().is_none());
}

#[test]
fn a_model_name_cannot_stand_for_another_lane() {
    let mut pool = pool_of(1);
    let Ok(Leased::Ready(first)) = pool.lease(
        &lane(RateClass::Messages, "m (token counting)"),
        &Placement::default(),
        &AttemptHistory::default(),
        at(0),
    ) else {
        panic!("no lease")
    };
    settle(&mut pool, &first.ticket, Verdict::Throttled { until: at(60) }, 0);
    assert!(
        pool.lease(&lane(RateClass::CountTokens, "m"), &Placement::default(), &AttemptHistory::default(), at(0))
            .is_ok()
    );
    assert_eq!(pool.rotation.turn, 1);
}
