//! The slow path of a request: join a title, ask about coming breaks, decide those that have begun.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::ask::{self, Asker, MAX_BREAKS};
use super::decide::Case;
use super::decision::{Decision, Pulled};
use super::stored::{Field, Fields};
use super::viewing::{Joined, LiveJoin, Progress, Viewing};
use super::{MAX_VIEWINGS, SessionError, Sessions, Visit};
use crate::channel::rules::{BehindLiveEdge, UrlTemplate};
use crate::channel::{BreakName, Push, Settings};
use crate::format::reason::Reason;
use crate::format::time::Time;
use crate::platform::store;
use crate::splice::Snapshot;
use crate::splice::breaks::{Break, BreakId, Mode, Opening, Signal, Source};

/// How long a decision waits for a creative that is not at hand, once the ad server's time is up.
const CREATIVE_WAIT: Duration = Duration::from_millis(400);
const LONGEST_STAY: Duration = Duration::from_secs(6 * 3600);

type Answers = HashMap<BreakId, Pulled>;

impl Asker {
    async fn ask_all(&self, asked: Vec<(&Break, &UrlTemplate)>, deadline: Instant) -> Answers {
        let calls: Vec<_> = asked.iter().map(|(at, template)| self.ask_now(at, template, deadline)).collect();
        asked
            .iter()
            .zip(join_all(calls).await)
            .filter_map(|((at, _), pulled)| Some((at.id, pulled?)))
            .collect()
    }
}

impl Visit {
    pub(super) async fn settle(self, sessions: Sessions) -> Result<(), SessionError> {
        let (session, channel) = (&self.session, &self.session.channel);
        let _gate = session.gate.lock().await;
        let settings = channel.settings.load_full();
        let deadline = Instant::now() + settings.rules.ads.timeout.std();

        let has_work = self.viewing(|viewing| {
            viewing.snapshot(&self.view).is_none_or(|snapshot| viewing.undecided(snapshot).next().is_some())
        });
        let mut stored = if has_work.unwrap_or(true) { self.read_store().await } else { Some(Fields::new()) };
        self.rejoin(&mut stored).await?;
        let joined = self.viewing(|viewing| viewing.snapshot(&self.view).cloned()).flatten();
        let first = joined.is_none();
        let snapshot = joined.or_else(|| self.view.current().cloned()).ok_or(SessionError::Interrupted)?;
        let asker = Asker { visit: self.clone(), snapshot: snapshot.clone(), settings: settings.clone() };
        let mut answers = if first { self.join(&asker, &sessions, deadline).await } else { Answers::new() };

        let due = |viewing: &mut Viewing| {
            let coming: Vec<Break> = viewing.unasked(&snapshot).cloned().collect();
            (viewing.undecided(&snapshot).cloned().collect::<Vec<_>>(), coming)
        };
        let (begun, coming) = self.viewing(due).unwrap_or_default();
        if let Some(template) = &settings.rules.ads.vast {
            for at in coming {
                self.viewing(|viewing| viewing.record(at.id, Progress::Asked(None)));
                asker.ask_ahead(at, template.clone());
            }
        }
        if let Some(template) =
            settings.rules.ads.vast.as_ref().filter(|_| settings.rules.ads.wait_without_notice && !first)
        {
            let is_new = |at: &&Break| {
                let decided = stored.as_ref().is_some_and(|fields| {
                    fields.contains_key(&Field::Decision(&self.stream.break_name(at.id)).name())
                });
                !decided
                    && !at.is_blackout()
                    && snapshot.find_break(at.id).is_some()
                    && self.viewing(|viewing| viewing.progress(at.id).is_none()) == Some(true)
            };
            answers =
                asker.ask_all(begun.iter().filter(is_new).map(|at| (at, template)).collect(), deadline).await;
        }
        let soon = Instant::now() + CREATIVE_WAIT;
        let deadline = if first { deadline.max(soon) } else { soon };
        let deciding = begun.iter().map(|at| {
            self.settle_break(&asker, at, (answers.get(&at.id), stored.as_ref()), &sessions, deadline)
        });
        join_all(deciding.collect::<Vec<_>>()).await;
        Ok(())
    }

    /// `None` while the store is away.
    async fn read_store(&self) -> Option<Fields> {
        let (fields, synced) = tokio::join!(self.session.load(), self.session.channel.board.sync());
        synced.and(fields).ok()
    }

    /// Takes up a viewing that another replica began, or drops one whose timeline has gone.
    async fn rejoin(&self, stored: &mut Option<Fields>) -> Result<(), SessionError> {
        let (session, title) = (&self.session, &self.stream.title);
        stored.iter().for_each(|fields| self.take_up(fields));
        let gone = self.viewing(|viewing| {
            viewing.snapshot(&self.view).is_none().then_some(viewing.joined.live.is_some())
        });
        let Some(was_live) = gone.flatten() else { return Ok(()) };
        // Its player holds later times than the stream now has. In time the id is free to start anew.
        let restarted_lately = self.view.restarted.is_some_and(|at| {
            Time::between(at, crate::platform::clock::now()).to_std() < session.channel.services.session_idle
        });
        if was_live && restarted_lately {
            return Err(SessionError::Restarted);
        }
        session.viewings.lock().retain(|viewing| viewing.title != *title);
        stored.iter_mut().for_each(Fields::clear);
        let _ = session.forget(|name| name.contains(title.as_str())).await;
        Ok(())
    }

    pub(super) fn begin(&self, joined: Joined) {
        let mut viewings = self.session.viewings.lock();
        if viewings.len() >= MAX_VIEWINGS {
            viewings.remove(0);
        }
        viewings.reserve_exact(1);
        viewings.push(Viewing::new(self.stream.title.clone(), self.stream.target.clone(), joined));
    }

    /// A session's first request for a title, which may wait for the ad server.
    async fn join(&self, asker: &Asker, sessions: &Sessions, deadline: Instant) -> Answers {
        let (snapshot, rules) = (&asker.snapshot, &asker.settings.rules);
        let live = snapshot.window.map(|window| LiveJoin {
            epoch: self.view.epoch,
            ads_from: if rules.breaks.behind_live_edge == BehindLiveEdge::Ads {
                window.start
            } else {
                window.edge
            },
            window_start: window.start,
        });
        let mut joined = Joined { live, private: preroll(snapshot, &asker.settings).into_iter().collect() };
        let probe = Viewing::new(self.stream.title.clone(), self.stream.target.clone(), joined.clone());
        let mut begun: Vec<Break> =
            probe.undecided(snapshot).filter(|at| !at.is_blackout()).take(MAX_BREAKS).cloned().collect();

        let mut answers = Answers::new();
        if live.is_some() {
            let template = |at: &Break| match &rules.preroll {
                Some(preroll) if snapshot.find_break(at.id).is_none() => preroll.vast.as_ref(),
                _ => rules.ads.vast.as_ref(),
            };
            answers = asker
                .ask_all(begun.iter().filter_map(|at| Some((at, template(at)?))).collect(), deadline)
                .await;
        } else {
            let first = snapshot.mpd.periods.first().map_or(Time::ZERO, |period| period.start);
            // A title with no breaks is still put to the ad server: VAST makes a pre-roll, and VMAP a schedule.
            if snapshot.breaks.is_empty() && matches!(snapshot.options.mode, Mode::Auto | Mode::Insert) {
                begun.extend(ask::insertion_point(snapshot, first));
            }
            if let Some(template) = &rules.ads.vast {
                for (at, pulled) in asker.ask_title(begun, template, deadline).await {
                    answers.insert(at.id, pulled);
                    joined.private.extend(snapshot.find_break(at.id).is_none().then_some(at));
                }
            }
            if !snapshot.breaks.is_empty() || !joined.private.is_empty() {
                sessions.keep_for(&self.session, (snapshot.grid.edge() - first).to_std().min(LONGEST_STAY));
            }
        }
        let earlier =
            self.session.first_write(Field::Joined(&self.stream.title), || store::pack(&joined)).await;
        self.begin(earlier.ok().flatten().and_then(|packed| store::unpack(&packed).ok()).unwrap_or(joined));
        answers
    }

    async fn settle_break(
        &self,
        asker: &Asker,
        at: &Break,
        (answer, stored): (Option<&Pulled>, Option<&Fields>),
        sessions: &Sessions,
        deadline: Instant,
    ) {
        let (session, channel, name) = (&self.session, &self.session.channel, self.stream.break_name(at.id));
        let Some(opening) = &at.opening else { return };
        let creatives = &channel.services.creatives;
        let keep = |decision| {
            self.viewing(|viewing| viewing.record(at.id, Progress::Decided { decision, fired: Vec::new() }))
        };
        if let Some(packed) = stored.and_then(|fields| fields.get(&Field::Decision(&name).name()))
            && let Some(decision) = Decision::restore(packed.clone(), &opening.shape, creatives).await
        {
            keep(Arc::new(decision));
            return;
        }
        let (snapshot, settings) = (&*asker.snapshot, &*asker.settings);
        let (push, pulled) = (self.push(&name, stored, sessions), self.pulled(asker, at, answer, stored));
        let outcome = Case { visit: self, snapshot, settings, at, opening, push, pulled, deadline }
            .decide(sessions.memos())
            .await;
        for creative in outcome.decision.creatives().collect::<Vec<_>>() {
            // If this fails so does the next write, which is then made up for.
            let _ = creatives.share(creative).await;
        }
        if let Ok(Some(earlier)) =
            session.first_write(Field::Decision(&name), || outcome.decision.packed.to_vec()).await
            && let Some(decision) = Decision::restore(earlier, &opening.shape, creatives).await
        {
            keep(Arc::new(decision));
            return;
        }
        keep(outcome.decision.clone());
        channel.metrics.decided(outcome.seconds);
        for &reason in &outcome.reasons {
            channel.metrics.skip(reason);
            tracing::debug!(channel = %channel.name, id = %name, %reason, "an ad was skipped");
        }
        for (urls, code) in &outcome.errors {
            channel.services.beacons.send_errors(
                urls,
                *code,
                &session.break_context(&name, at, snapshot),
                &settings.guard,
            );
        }
    }

    /// The narrowest push that is for this session.
    fn push(&self, name: &BreakName, stored: Option<&Fields>, sessions: &Sessions) -> Option<Arc<Push>> {
        let held = sessions.take_push(&self.session, name);
        let own = held.as_deref().or_else(|| stored?.get(&Field::Push(name).name()).map(Vec::as_slice));
        own.and_then(|packed| store::unpack(packed).ok()).or_else(|| {
            let has = |(key, value): (&String, &String)| {
                self.session.profile.params().any(|own| own.0 == *key && own.1 == *value)
            };
            let pushes = self.session.channel.board.pushes(name).into_iter();
            pushes
                .filter(|push| push.audience.iter().all(has))
                .max_by_key(|push| (push.audience.len(), push.at))
        })
    }

    /// The ad server's answer, or why a session that should have one does not.
    fn pulled(
        &self,
        asker: &Asker,
        at: &Break,
        fresh: Option<&Pulled>,
        stored: Option<&Fields>,
    ) -> Result<Pulled, Option<Reason>> {
        let rules = &asker.settings.rules;
        let is_preroll = asker.snapshot.window.is_some() && asker.snapshot.find_break(at.id).is_none();
        let template = if is_preroll {
            rules.preroll.as_ref().and_then(|preroll| preroll.vast.as_ref())
        } else {
            rules.ads.vast.as_ref()
        };
        if template.is_none() || at.is_blackout() {
            return Err(None);
        }
        // Replicas agree on a break that began with the store away by using only what all of them know.
        if self.view.unshared.contains(&at.id) {
            return Err(Some(Reason::StoreUnavailable));
        }
        let held = self.viewing(|viewing| match viewing.progress(at.id)? {
            Progress::Asked(answer) => answer.as_deref().map(<[u8]>::to_vec),
            Progress::Decided { .. } => None,
        });
        let packed = held
            .flatten()
            .or_else(|| stored?.get(&Field::Answer(&self.stream.break_name(at.id)).name()).cloned());
        let missing = if stored.is_some() { Reason::DecisionLate } else { Reason::StoreUnavailable };
        fresh.cloned().or_else(|| store::unpack(&packed?).ok()).ok_or(Some(missing))
    }
}

/// The viewer's own break where a player starts to play, unless the stream has one there.
fn preroll(snapshot: &Snapshot, settings: &Settings) -> Option<Break> {
    let (rule, mpd) = (settings.rules.preroll.as_ref()?, &snapshot.mpd);
    let window = snapshot
        .window
        .filter(|window| !window.ended && !matches!(snapshot.options.mode, Mode::Split | Mode::Remove))?;
    let delay = mpd
        .suggested_presentation_delay
        .max(mpd.min_buffer_time)
        .unwrap_or_default()
        .max(snapshot.grid.step());
    let start = snapshot
        .grid
        .at_or_before(window.edge - delay)
        .filter(|&start| start >= window.start)
        .or_else(|| snapshot.grid.at_or_after(window.start))?;
    let next = snapshot.breaks.iter().find(|at| at.expected_end() > start).map_or(Time::MAX, Break::start);
    let end = next.min(start + rule.max_duration.0);
    let signal = Signal { start, duration: Some(end - start), end, source: Source::Point };
    let mut own = Break { opening: Opening::at(start, mpd), ..Break::announced(signal, Mode::Replace) };
    own.note_event_streams(mpd);
    Some(own).filter(|own| next > window.edge && snapshot.find_break(own.id).is_none())
}
