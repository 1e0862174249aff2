//! What rules, a pass and facts cost a live refresh.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::hmac;

use crate::client::{drive, wrk_in_turn};
use crate::origin::{MINUTE, Origin};
use crate::process::{Server, session};
use crate::rates::{self, SESSIONS, request};
use crate::{Args, Result, median};

const RULES: usize = 100;
const SECRET: &str = "the secret that signs the bench's passes";
const HEADERS: &str = "X-Country: GB\r\nX-Device: tv\r\n";

/// Only the last rule matches, and each other fails only at its last fact.
fn rules() -> String {
    let rule = |number| {
        let tier = if number == RULES { "free".into() } else { format!("tier-{number}") };
        format!("[[rule]]\nviewer = {{ country = ['IE', 'GB'], device = 't*', tier = '{tier}' }}\n")
    };
    format!(
        "viewer.pass = {{ keys = [{SECRET:?}], required = true }}
         viewer.facts.country = {{ header = 'X-Country' }}
         viewer.facts.device = {{ header = 'X-Device' }}
         viewer.facts.tier = {{ claim = 'tier' }}\n{}",
        (1..=RULES).map(rule).collect::<String>()
    )
}

fn pass(number: usize) -> String {
    let claims = format!(r#"{{"sub":"{}","tier":"free","exp":4000000000}}"#, session(number));
    let signed =
        [r#"{"alg":"HS256","typ":"JWT"}"#, &claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part)).join(".");
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), signed.as_bytes());
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
}

/// Two channels of one proxy take turns. All their viewers get ads of their own.
pub fn compare(args: &Args, origin: &Origin) -> Result<()> {
    let proxy = Server::proxy(origin, &["--trusted-proxies", "127.0.0.1/32"])?;
    let (address, plain) = (proxy.address, rates::path(MINUTE.name, 0));
    let ruled = plain.replace("/bench/", "/ruled-bench/");
    let with_none: Vec<String> = (0..SESSIONS).map(|number| request(address, &plain, number, "")).collect();
    let with_all: Vec<String> = (0..SESSIONS)
        .map(|number| request(address, &format!("{ruled}&splice.pass={}", pass(number)), number, HEADERS))
        .collect();
    rates::add_channel(&proxy, origin, ("ruled-bench", &rules()), &with_all[0])?;
    let rate = |requests: &[String]| {
        // The check also takes every session through any new break.
        drive(
            address,
            (SESSIONS, 16, None),
            |index| requests[index].clone(),
            |answer| match rates::count_own_ads(answer.expect(200)?, answer.index, MINUTE.length)? {
                count if count >= rates::ads_in_window(&MINUTE) => Ok(()),
                count => Err(format!("a viewer has only {count} ads").into()),
            },
        )?;
        wrk_in_turn(address, requests, args.seconds)
    };
    let mut rounds = Vec::new();
    for round in 0..args.rounds {
        let mut rates = [f64::NAN; 2];
        for turn in [round % 2, 1 - round % 2] {
            rates[turn] = rate([&with_none, &with_all][turn])?;
        }
        rounds.push(rates);
    }
    // This fails unless the last rule decided.
    proxy.metric(&format!(
        r#"dashsplice_rule_decisions_total{{channel="ruled-bench",rule="rule {RULES}",action="fill"}}"#
    ))?;
    println!(
        "{}: with {RULES} rules, a pass and two header facts {:.0} requests/s, {:.2} of none",
        MINUTE.name,
        median(rounds.iter().map(|[_, all]| *all).collect()),
        median(rounds.iter().map(|[none, all]| all / none).collect())
    );
    Ok(())
}
