//! What a cap and a rate limit let through, against what the manual allows them.

use super::recovery::first_agreement;
use super::{Promise, Verdict};
use crate::history::{History, Route, Span, Time};
use crate::traffic::{BURST, CAP, RATE};

/// Times the limit, while the nodes hear each other and while they may not.
const OVERSHOOT: [f64; 2] = [1.1, 2.0];
/// For the shares to settle once the nodes agree, and for what was admitted before to end.
const SETTLING: Time = 1.0;
const WINDOW: Time = 4.0;

pub(super) fn within_limits(history: &History) -> Verdict {
    let settled = |calm: &Span| Some(Span { from: first_agreement(history, calm.from)? + SETTLING, ..*calm });
    let calms = Vec::from_iter(history.calms.iter().filter_map(settled));
    // 0 in a calm, and 1 otherwise.
    let weather = |span: Span| usize::from(!calms.iter().any(|calm| calm.contains(span)));
    let mut breaches = history.crashes.clone();
    let mut fullest = [0; 2];
    let mut fastest = 0.0_f64;

    for &(at, count) in &history.occupancy {
        let weather = weather(Span { from: at, to: at });
        fullest[weather] = fullest[weather].max(count);
        if count as f64 > OVERSHOOT[weather] * CAP as f64 {
            breaches.push(format!("the backend had {count} requests at {at:.3} s, with a cap of {CAP}"));
        }
    }

    let limited = history.requests.iter().filter(|request| request.path == Route::Limited);
    let admitted = limited.filter(|request| request.answer.as_ref().is_ok_and(|answer| answer.status == 200));
    let mut admitted = Vec::from_iter(admitted.map(|request| request.span));
    admitted.sort_by(|a, b| a.from.total_cmp(&b.from));
    for (first, Span { from, .. }) in admitted.iter().enumerate() {
        let window = Span { from: *from, to: from + WINDOW };
        let within =
            admitted[first..].iter().take_while(|span| span.from <= window.to).filter(|span| window.contains(**span));
        let times = within.count() as f64 / (RATE * WINDOW + BURST);
        fastest = fastest.max(times);
        if times > OVERSHOOT[weather(window)] {
            breaches.push(format!("{times:.2} times the rate limit was admitted in {WINDOW} s from {from:.1} s"));
        }
    }

    let [calm, troubled] = fullest.map(|count| count as f64 / CAP as f64);
    let figures = format!("at most {calm:.2} of the cap in calm and {troubled:.2} in faults, {fastest:.2} of the rate");
    Verdict { promise: Promise::WithinLimits, figures, breaches }
}
