use std::collections::BTreeSet;
use std::sync::Arc;

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rorqual_types::coin::{Coin, CoinDealing, CoinSecret, CoinShare, ThresholdBls};
use rorqual_types::crypto::{Curve25519, PublicKey, Scheme, Signature, Signer};
use rorqual_types::{CoinPoint, Digest, Genesis, Rules, Setting, Vertex};

use super::*;
use crate::Rule;
use crate::consensus::tests::{self as shared, Step, drawn, outputs, outputs_without, random_dag, shuffled, vertex};

/// A coin whose true share is all zeros, for searches over many DAGs.
#[derive(Debug)]
struct Open;

impl Scheme for Open {
    fn signer(&self, _: &[u8; 32]) -> Box<dyn Signer> {
        unreachable!()
    }

    fn verify(&self, _: &PublicKey, _: &Digest, _: &Signature) -> bool {
        unreachable!()
    }

    fn coin(&self) -> &'static dyn Coin {
        &Open
    }
}

impl Coin for Open {
    fn deal(&self, _: &Committee, _: &[u8; 32]) -> Option<CoinDealing> {
        unreachable!()
    }

    fn share(&self, _: &CoinSecret, _: &Digest) -> Option<CoinShare> {
        unreachable!()
    }

    fn verify_shares(&self, _: &[CoinPoint], _: &Digest, shares: &[(usize, CoinShare)]) -> bool {
        shares.iter().all(|(_, share)| share[0] == 0)
    }

    fn combine(&self, key: &[CoinPoint], toss: &Digest, shares: &[(usize, CoinShare)]) -> Option<Digest> {
        self.verify_shares(key, toss, shares).then_some(*toss)
    }
}

fn with_shares(mut vertices: Vec<Vertex>, mut is_false: impl FnMut() -> bool) -> Vec<Vertex> {
    for vertex in vertices.iter_mut().filter(|vertex| vertex.slot.position.round % WAVE_ROUNDS == 0) {
        vertex.attachment = vec![is_false().into(); size_of::<CoinShare>()];
    }
    vertices
}

fn under(rules: Rules, plain: &Chain) -> Chain {
    let mut genesis = plain.genesis().clone();
    genesis.set(Setting::Rules(rules));
    Chain::new(genesis, plain.scheme()).unwrap()
}

/// The seed decides the coin.
fn open_chain(plain: &Chain, seed: u64) -> Chain {
    let mut genesis = Genesis { nonce: Digest::of("", &seed).0, ..plain.genesis().clone() };
    genesis.set(Setting::Bullshark { coin_key: vec![CoinPoint([0; 96]); plain.committee().max_faulty() as usize + 1] });
    Chain::new(genesis, &Open).unwrap()
}

fn leaders(steps: &[Step]) -> Vec<String> {
    steps.iter().map(|step| format!("{} {:?}", step.after.output.round, step.after.committed)).collect()
}

fn is_fallback(chain: &Chain, step: &Step) -> bool {
    SteadyLeaders::new(chain).of(chain.committee(), step.after.output) != step.after.committed.iter().next()
}

fn committed(rounds: &[&str]) -> Vec<String> {
    leaders(&outputs(&open_chain(&shared::chain(4, 64), 0), &drawn(rounds).iter().collect::<Vec<_>>(), || true))
}

const ALL: &str = "* * * *";

#[test]
fn both_steady_leaders_of_a_wave_commit_on_a_quorum_of_votes() {
    assert_eq!(committed(&[ALL, ALL, ALL, "* * - -"]), [""; 0]);
    assert_eq!(committed(&[ALL, ALL, ALL, "* * * -"]), ["3 {1}"]);
    assert_eq!(committed(&[ALL; 10]), ["3 {1}", "5 {2}", "7 {3}", "9 {0}"]);
}

#[test]
fn a_later_leader_commits_one_with_f_plus_one_votes_and_skips_one_with_fewer() {
    let first = |sixth| committed(&[ALL, ALL, ALL, ALL, ALL, sixth, ALL, ALL])[1..].to_vec();
    assert_eq!(first("013 013 * *"), ["5 {2}", "7 {3}"]);
    assert_eq!(first("013 013 * 013"), ["7 {3}"]);
}

/// Each steady leader gets no vote but its own.
const HIDDEN_LEADERS: [&str; 9] = [ALL, ALL, ALL, "023 * 023 023", ALL, "013 013 * 013", ALL, "012 012 012 *", ALL];

#[test]
fn the_real_coin_picks_one_fallback_leader_whichever_shares_are_false() {
    let plain = shared::chain(4, 64);
    let mut winners = BTreeSet::new();
    for seed in 0..8 {
        let mut genesis = plain.genesis().clone();
        let dealing = ThresholdBls.deal(plain.committee(), &[seed; 32]).unwrap();
        genesis.set(Setting::Bullshark { coin_key: dealing.key.clone() });
        let chain = Arc::new(Chain::new(genesis, &Curve25519).unwrap());
        let ordered = |liar: u16, rounds| {
            let mut vertices = drawn(&HIDDEN_LEADERS[..rounds]);
            for vertex in vertices.iter_mut().filter(|vertex| vertex.slot.position.round == 8) {
                let author = vertex.slot.author;
                let signer = Curve25519.signer(&[0; 32]).into();
                let coin_secrets =
                    dealing.secrets_of(chain.committee(), MemberId(author.0 ^ u16::from(author.0 == liar)));
                let config = Config { coin_secrets, ..Config::new(Arc::clone(&chain), author, signer) };
                vertex.attachment = tosses::own_shares(&config, vertex.slot.position);
            }
            leaders(&outputs(&chain, &vertices.iter().collect::<Vec<_>>(), || true))
        };
        assert_eq!(ordered(4, 8), [""; 0], "it counts only once the next round has a quorum");
        let honest = ordered(4, 9);
        assert!(honest.len() == 1 && honest[0].starts_with("5 "), "{honest:?}");
        (0..4).for_each(|liar| assert_eq!(ordered(liar, 9), honest));
        winners.extend(honest);
    }
    assert!(winners.len() > 2, "{winners:?}");
}

#[test]
fn a_coin_that_cannot_be_tossed_stops_the_output_only_under_rules_1() {
    let vertices = with_shares(drawn(&[&HIDDEN_LEADERS[..], &[ALL; 8]].concat()), || true);
    let ordered = |rules| {
        leaders(&outputs(
            &open_chain(&under(rules, &shared::chain(4, 64)), 0),
            &vertices.iter().collect::<Vec<_>>(),
            || true,
        ))
    };
    assert_eq!(ordered(Rules::V1), [""; 0]);
    assert_eq!(ordered(Rules::V2)[..2], ["9 {0}", "11 {1}"]);
}

#[test]
fn a_vertex_that_does_not_descend_from_its_authors_first_of_the_wave_casts_no_vote() {
    let chain = open_chain(&shared::chain(4, 64), 0);
    let count = |sixth| {
        let rounds = [ALL, ALL, ALL, "023 * 023 023", ALL, sixth, "* * * -", "012 012 012 -", "012 012 012 -"];
        outputs(&chain, &with_shares(drawn(&rounds), || false).iter().collect::<Vec<_>>(), || true).len()
    };
    assert_eq!(count("* * * *"), 1);
    // Nothing links to member 0's vertex of round 5, which leaves two fallback votes.
    assert_eq!(count("123 123 123 123"), 0);
}

#[test]
fn one_dag_gives_one_output_in_any_order_of_arrival() {
    let mut fallbacks = 0;
    let mut crossings = 0;
    for seed in 0..400 {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let plain = shared::chain(*[4, 4, 5, 7].choose(random).unwrap(), *[2, 64].choose(random).unwrap());
        let rules = Rules::ALL[seed as usize % 2];
        let chain = open_chain(&under(rules, &plain), seed);
        let false_odds = if rules == Rules::V1 { 0.0 } else { *[0.0, 0.2, 0.6].choose(random).unwrap() };
        let vertices = with_shares(random_dag(random, chain.committee()), || random.random_bool(false_odds));
        let whole = outputs(&chain, &vertices.iter().collect::<Vec<_>>(), || false);
        fallbacks += whole.iter().filter(|step| is_fallback(&chain, step)).count();
        crossings += whole.windows(2).filter(|pair| pair[0].after.output.term < pair[1].after.output.term).count();
        for odds in [1.0, 1.0, 0.2, 0.02] {
            assert_eq!(
                outputs(&chain, &shuffled(random, &vertices), || random.random_bool(odds)),
                whole,
                "seed {seed}"
            );
        }
    }
    assert!(fallbacks > 20 && crossings > 10, "{fallbacks} and {crossings}");
}

/// A first term that members leave in different rounds, and the start of the next. Member 0 hides its past.
fn ragged_dag(random: &mut Xoshiro256PlusPlus, committee: &Committee) -> Vec<Vertex> {
    let end = random.random_range(6..14);
    let stops: Vec<u64> = (0..4).map(|member| end - random.random_range(0..3) * u64::from(member > 0)).collect();
    let mut vertices = Vec::new();
    let mut latest = [None; 4];
    for (term, rounds) in [(0, end), (1, 4)] {
        let mut below = MemberSet::EMPTY;
        for round in 1..=rounds {
            if round > 1 && !committee.is_quorum(below) {
                break;
            }
            let mut here = committee.everyone().filter(|member| term > 0 || round <= stops[member.index()]);
            if here.len() == 4 && random.random_bool([0.1, 0.8][term as usize]) {
                here.remove(here.iter().choose(random).unwrap());
            }
            for author in here.iter() {
                let slot = Position::new(term, round).of(author);
                let mut parents = below;
                if below.len() == 4 && random.random() {
                    parents.remove(below.iter().choose(random).unwrap());
                }
                let own: Option<Slot> = latest[author.index()].replace(slot).filter(|_| author.0 > 0);
                let edge = own.filter(|own| own.position < slot.position.previous());
                if own.is_some() && edge.is_none() {
                    parents.insert(author);
                }
                vertices.push(vertex(slot, parents, edge));
            }
            below = here;
        }
    }
    vertices
}

fn history_of(vertices: &[Vertex], tops: impl Iterator<Item = Slot>) -> Vec<&Vertex> {
    let mut seen: BTreeSet<_> = tops.collect();
    for vertex in vertices.iter().rev() {
        if seen.contains(&vertex.slot) {
            seen.extend(vertex.edges());
        }
    }
    vertices.iter().filter(|vertex| seen.contains(&vertex.slot)).collect()
}

/// One member sees only the old term, and another only what the new term descends from.
#[test]
fn the_end_of_a_term_forks_only_without_its_two_rules() {
    let plain = shared::chain(4, 64);
    let forks = |rule| {
        let forks = |seed: &u64| {
            let chain = open_chain(&plain, *seed);
            let random = &mut Xoshiro256PlusPlus::seed_from_u64(*seed);
            let vertices = with_shares(ragged_dag(random, chain.committee()), || seed % 4 == 3 && random.random());
            let [old, new] = [0, 1].map(|term| {
                let view =
                    history_of(&vertices, vertices.iter().map(|it| it.slot).filter(|it| it.position.term == term));
                outputs_without(rule, &chain, &view, || false)
            });
            old.iter().zip(&new).any(|(old, new)| old != new)
        };
        (0..20_000).find(forks)
    };
    assert_eq!(forks(None), None);
    assert!(forks(Some(Rule::OneVoteAtRaggedEnd)).is_some());
    assert!(forks(Some(Rule::FallbackAwaitsNextRound)).is_some());
}
