//! Any traffic and policy are refused with a message, or give probabilities that fit the cache.
#![no_main]

use arbitrary::Arbitrary;
use checache::Setting;
use checache::model::{Class, Gaps, ModelError, Policy, Traffic, predict};

/// Any bits, or a number of a plausible size.
#[derive(Arbitrary, Clone, Copy, Debug)]
enum Number {
    Any(f64),
    Fraction(u8),
    Power(i8),
}

impl Number {
    fn get(self) -> f64 {
        match self {
            Self::Any(number) => number,
            Self::Fraction(part) => f64::from(part) / 255.0,
            Self::Power(power) => (f64::from(power) / 4.0).exp2(),
        }
    }
}

#[derive(Arbitrary, Debug)]
enum Rules {
    Lfu,
    Fifo,
    Random(u8),
    Recursion(u8),
    Family { k: u8, q: Number, window: Number, history: Number, merges: bool },
}

/// A class's keys, rate, size and measured gaps.
type Keys = (u32, Number, Option<Number>, Option<[(Number, u8); 3]>);

#[derive(Arbitrary, Debug)]
struct Case {
    rules: Rules,
    capacity: (u64, u8),
    /// Hyper gaps if true, and otherwise Pareto.
    gaps: Option<(bool, Number)>,
    keys: Result<(Number, u64, u8), [Option<Keys>; 4]>,
}

fn policy(rules: &Rules) -> Result<Policy, ModelError> {
    Ok(match *rules {
        Rules::Lfu => Policy::lfu(),
        Rules::Fifo => Setting::fifo().into(),
        Rules::Random(k) => Setting::k_random(u32::from(k % 6))?.into(),
        Rules::Recursion(k) => Policy::k_lru_recursion(u32::from(k % 20))?,
        Rules::Family { k, q, window, history, merges } => {
            let setting = Setting::k_lru(u32::from(k % 9))?.with_q(q.get())?;
            let setting = setting.with_window(window.get())?.with_history(history.get())?;
            if merges { setting.with_merged_bursts()? } else { setting }.into()
        }
    })
}

fn class(&(keys, rate, size, gaps): &Keys) -> Result<Class, ModelError> {
    let class = Class::new(keys.into(), rate.get())?.with_size(size.map_or(1.0, Number::get))?;
    let Some(gaps) = gaps else { return Ok(class) };
    class.with_measured_gaps(gaps.map(|(gap, count)| (gap.get(), count.into())))
}

fn traffic(case: &Case) -> Result<Traffic, ModelError> {
    let traffic = match &case.keys {
        Ok((exponent, keys, shift)) => Traffic::zipf(exponent.get(), keys >> (shift % 64))?,
        Err(classes) => Traffic::from_classes(
            classes.iter().flatten().map(class).collect::<Result<Vec<_>, _>>()?,
        )?,
    };
    Ok(traffic.with_gaps(match case.gaps {
        Some((true, z)) => Gaps::hyper(z.get())?,
        Some((false, gamma)) => Gaps::pareto(gamma.get())?,
        None => Gaps::independent(),
    }))
}

libfuzzer_sys::fuzz_target!(|case: Case| {
    let (Ok(policy), Ok(traffic)) = (policy(&case.rules), traffic(&case)) else { return };
    assert_eq!(policy.to_string().parse(), Ok(policy));
    let capacity = case.capacity.0 >> (case.capacity.1 % 64);
    let prediction = match predict(&traffic, policy, capacity) {
        Ok(prediction) => prediction,
        Err(error) if error.to_string().contains("no steady state") => return,
        // Sizes and measured gaps can make the contents jump over the capacity.
        Err(error) => return assert!(case.keys.is_err(), "{error}"),
    };
    let keys = [0, 1, 1_000].map(|key| [prediction.hit_probability(key), prediction.presence(key)]);
    let ratios = [prediction.hit_ratio(), prediction.byte_hit_ratio()];
    for ratio in keys.into_iter().flatten().flatten().chain(ratios) {
        assert!((0.0..=1.0).contains(&ratio), "{ratio}");
    }
    assert!(prediction.characteristic_times().iter().all(|&time| time >= 0.0));
    if case.keys.is_ok() && case.gaps.is_none() {
        let best = predict(&traffic, Policy::lfu(), capacity).unwrap().hit_ratio();
        assert!(
            prediction.hit_ratio() <= best * 1.001,
            "{} beats LFU's {best}",
            prediction.hit_ratio()
        );
    }
});
