//! Who belongs to a bloc that acts in concert. Links only suggest that: a bystander may have a single link, into a
//! ring, and a member may have none. So the reports decide, by how often they *follow* the bloc: give its line on an
//! event where that line is against everyone else.

use super::{Keyed, NO_BLOC, add};
use crate::math::fixed;
use crate::math::special::ln_rising;
use crate::shard::Shard;

/// The weight, in reports, of the bloc's rate of following in what is expected of one member.
const SPREAD: f64 = 2.0;
/// The log-likelihood ratio at which an outsider is taken in.
const JOINS: f64 = 6.0;

/// For each local event, the bloc with the largest contrary turnout and its line, or [`NO_BLOC`].
pub type Lines = [[u32; 2]];

/// The blocs that an own agent follows, and how often.
fn followed(shard: &Shard, lines: &Lines, agent: usize) -> Vec<(u32, i64)> {
    let follows = |report: usize| {
        let [bloc, line] = lines[shard.reports.events[report] as usize];
        (bloc != NO_BLOC && line == u32::from(shard.reports.labels[report])).then_some(bloc)
    };
    let mut blocs: Vec<u32> = shard.reports.of(agent).filter_map(follows).collect();
    blocs.sort_unstable();
    blocs.chunk_by(|a, b| a == b).map(|same| (same[0], same.len() as i64)).collect()
}

/// For each bloc of own agents that is followed anywhere, and for each that they follow: the members with reports,
/// their reports, those members who follow it, and the outsiders' reports that follow it. Last, over the members'
/// reports that follow it: the sum of the shares of the member's other reports that do too, and their number.
pub fn tally(shard: &Shard, blocs: &[u32], lines: &Lines) -> Keyed<6> {
    let mut sums = Keyed::default();
    for (agent, &own) in blocs.iter().enumerate() {
        let reports = shard.reports.of(agent).len() as i64;
        (own != NO_BLOC).then(|| add(&mut sums, own, [reports.min(1), reports, 0, 0, 0, 0]));
        for (bloc, hits) in followed(shard, lines, agent) {
            let rate = (hits - 1) as f64 / (reports - 1).max(1) as f64;
            let pairs = [fixed::from_real(hits as f64 * rate), if reports > 1 { hits } else { 0 }];
            add(&mut sums, bloc, if bloc == own { [0, 0, 1, 0, pairs[0], pairs[1]] } else { [0, 0, 0, hits, 0, 0] });
        }
    }
    sums
}

/// Moves own agents into and out of the blocs that are followed, given the totals of [`tally`]. Those for whom
/// `is_fixed` stay. Returns how many have moved.
pub fn revise(
    shard: &Shard,
    blocs: &mut [u32],
    lines: &Lines,
    totals: &Keyed<6>,
    is_fixed: impl Fn(usize) -> bool,
) -> u64 {
    // How much likelier it is that a member follows so often than that an outsider does.
    let log_ratio = |bloc: u32, hits: i64, reports: usize| {
        let [_, theirs, _, outside, _, first] = totals[&bloc.into()].map(|count| count as f64);
        let both = fixed::to_real(totals[&bloc.into()][4]);
        let member = ((both + 0.5) / (first + 1.0)).clamp(0.01, 0.99);
        let outsider = ((outside + 1.0) / (shard.sizes.reports as f64 - theirs + 2.0)).min(member);
        let (hits, misses) = (hits as usize, reports - hits as usize);
        ln_rising(SPREAD * member, hits) + ln_rising(SPREAD * (1.0 - member), misses)
            - ln_rising(SPREAD, reports)
            - hits as f64 * outsider.ln()
            - misses as f64 * (-outsider).ln_1p()
    };
    let mut moved = 0;
    for (agent, own) in blocs.iter_mut().enumerate().filter(|(agent, _)| !is_fixed(*agent)) {
        let (reports, followed) = (shard.reports.of(agent).len(), followed(shard, lines, agent));
        let stays = totals.get(&(*own).into()).filter(|totals| totals[2] > 0).map(|&[members, _, followers, ..]| {
            let share = (followers as f64 / members as f64).clamp(0.05, 0.95);
            let hits = followed.iter().find(|row| row.0 == *own).map_or(0, |row| row.1);
            (share / (1.0 - share)).ln() + log_ratio(*own, hits, reports) > 0.0
        });
        let most_followed = followed.iter().max_by_key(|&&(bloc, hits)| (hits, bloc));
        let new = match most_followed.filter(|&&(bloc, hits)| hits >= 2 && log_ratio(bloc, hits, reports) > JOINS) {
            _ if stays == Some(true) => *own,
            Some(&(bloc, _)) => bloc,
            None if stays == Some(false) => NO_BLOC,
            None => *own,
        };
        moved += u64::from(std::mem::replace(own, new) != new);
    }
    moved
}
