// The virtual USRP's state, and its receive and transmit streamers.
#pragma once

#include <uhd/stream.hpp>
#include <uhd/version.hpp>

#include <deque>
#include <memory>
#include <utility>

#include "air.hpp"

namespace virtual_usrp {

using air::MILLISECOND;
using air::SECOND;

inline int64_t to_ns(const uhd::time_spec_t& time)
{
    return time.get_full_secs() * SECOND + std::llround(time.get_frac_secs() * 1e9);
}

inline uhd::time_spec_t from_ns(int64_t ns)
{
    return uhd::time_spec_t(ns / SECOND, (ns % SECOND) * 1e-9);
}

// A motherboard's time register, as its offset from true time. Opening a device zeroes it.
class Timekeeper
{
public:
    int64_t offset_at(int64_t true_ns)
    {
        std::lock_guard<std::mutex> lock(_mutex);
        return true_ns >= _from_ns ? _offset_ns : _before_ns;
    }

    void set(int64_t at_true_ns, int64_t device_ns)
    {
        const int64_t present = offset_at(air::now_ns());
        std::lock_guard<std::mutex> lock(_mutex);
        _before_ns = present;
        _from_ns = at_true_ns;
        _offset_ns = device_ns - at_true_ns;
    }

    // The register stands still for a moment, as when its clock is switched.
    void lose(int64_t lost_ns)
    {
        const int64_t now = air::now_ns();
        set(now, now + offset_at(now) - lost_ns);
    }

private:
    std::mutex _mutex;
    int64_t _offset_ns = -air::now_ns(), _before_ns = _offset_ns, _from_ns = 0;
};

// One direction's settings. The air has one of each, so all channels share them.
struct Side
{
    std::atomic<double> rate_hz{1e6}, lo_hz{1e9}, mixer_hz{0}, gain{1};
};

struct State
{
    State(const std::string& path, const std::string& serial, size_t boards)
        : folder(path, serial)
        , claim(folder, serial, "the device is claimed by another process")
        , clocks(boards)
    {
    }
    int64_t offset_ns() { return clocks[0].offset_at(air::now_ns()); }

    // How many times over the link to each board could carry a stream; below 1, it cannot.
    double link_margin(size_t channels, double rate_hz) const
    {
        const double needed = 32.0 * rate_hz * std::ceil(double(channels) / clocks.size());
        return PAYLOAD_SHARE * folder.fault_value("link_bits_per_s", link_bits_per_s) / needed;
    }

    static constexpr double PAYLOAD_SHARE = 0.95;
    air::Folder folder;
    air::Claim claim;
    std::vector<Timekeeper> clocks;
    double link_bits_per_s = 0;
    Side rx, tx;
};

class RxStreamer : public uhd::rx_streamer
{
public:
    RxStreamer(std::shared_ptr<State> state, size_t channels)
        : _state(state), _channels(channels), _air(state->folder, channels)
    {
    }

    size_t get_num_channels() const override { return _channels; }
    size_t get_max_num_samps() const override { return PACKET; }
#if UHD_VERSION >= 4080000
    void post_input_action(const std::shared_ptr<uhd::rfnoc::action_info>&, const size_t) override {}
#endif
#if UHD_VERSION >= 4110000
    uhd::device_addr_t get_stream_info(const size_t) const override { return {}; }
#endif

    void issue_stream_cmd(const uhd::stream_cmd_t& command) override
    {
        std::lock_guard<std::mutex> lock(_mutex);
        _running = command.stream_mode == uhd::stream_cmd_t::STREAM_MODE_START_CONTINUOUS;
        if (!_running)
            return;
        const int64_t now = air::now_ns();
        const int64_t start = command.stream_now ? now : to_ns(command.time_spec) - _state->offset_ns();
        _late = _state->folder.take_fault("late_start") || start < now;
        _running = !_late;
        _clock = {start, _state->rx.rate_hz};
        _device_start = from_ns(start + _state->offset_ns());
        _index = _resumed_at = 0;
        _link_margin = _state->link_margin(_channels, _clock.rate_hz);
        _air.start(_clock);
    }

    size_t recv(const buffs_type& buffers,
        const size_t wanted,
        uhd::rx_metadata_t& metadata,
        const double timeout,
        const bool one_packet) override
    {
        std::unique_lock<std::mutex> lock(_mutex);
        metadata.reset();
        const size_t count = std::min(wanted, one_packet ? PACKET : 16 * PACKET);
        const int64_t now = air::now_ns(), deadline = now + int64_t(timeout * 1e9);
        const int64_t ready = _clock.at(_index + count);
        if (std::exchange(_late, false)) {
            metadata.error_code = uhd::rx_metadata_t::ERROR_CODE_LATE_COMMAND;
            return 0;
        }
        if (!_running || ready > deadline || _state->folder.has_fault("silent")) {
            lock.unlock();
            air::sleep_until(deadline);
            metadata.error_code = uhd::rx_metadata_t::ERROR_CODE_TIMEOUT;
            return 0;
        }
        // What a slow link cannot carry piles up in the radio.
        const double piled_up_ns = (ready - _clock.at(_resumed_at)) * (1 - _link_margin);
        if (now - ready > HOST_BUFFER_NS || piled_up_ns > DEVICE_BUFFER_NS
            || _state->folder.take_fault("overflow")) {
            // As on RFNoC devices: every channel stops, and restarts 50 ms ahead.
            _index = (now + 50 * MILLISECOND - _clock.start_ns) * 1e-9 * _clock.rate_hz;
            _resumed_at = _index;
            metadata.error_code = uhd::rx_metadata_t::ERROR_CODE_OVERFLOW;
            return 0;
        }
        air::sleep_until(ready);
        const Side& side = _state->rx;
        _air.receive(&buffers[0], _index, count, side.lo_hz - side.mixer_hz, side.gain);
        metadata.has_time_spec = true;
        metadata.time_spec = _device_start + uhd::time_spec_t::from_ticks(_index, _clock.rate_hz);
        _index += count;
        return count;
    }

private:
    static constexpr size_t PACKET = 8000;
    // UHD's recommended socket buffer, 33 MB, holds about this much of four channels.
    static constexpr int64_t HOST_BUFFER_NS = 250 * MILLISECOND;
    static constexpr int64_t DEVICE_BUFFER_NS = 4 * MILLISECOND;

    std::shared_ptr<State> _state;
    size_t _channels;
    air::Receiver _air;
    std::mutex _mutex;
    air::Clock _clock;
    uhd::time_spec_t _device_start;
    int64_t _index = 0, _resumed_at = 0;
    double _link_margin = 1;
    bool _running = false, _late = false;
};

class TxStreamer : public uhd::tx_streamer
{
public:
    // `real_buffer_samples` is what the real radio holds of each channel.
    TxStreamer(std::shared_ptr<State> state, size_t channels, double real_buffer_samples)
        : _state(state)
        , _folder(state->folder.path(""), "tx")
        , _channels(channels)
        , _air(_folder, channels)
    {
        if (_folder.has_fault("real_buffers"))
            _buffer_ns = real_buffer_samples * 1e9 / state->tx.rate_hz;
        _folder.note("buffer_s", std::to_string(_buffer_ns * 1e-9));
    }

    size_t get_num_channels() const override { return _channels; }
    size_t get_max_num_samps() const override { return PACKET; }
#if UHD_VERSION >= 4080000
    void post_output_action(const std::shared_ptr<uhd::rfnoc::action_info>&, const size_t) override {}
#endif
#if UHD_VERSION >= 4110000
    uhd::device_addr_t get_stream_info(const size_t) const override { return {}; }
#endif

    size_t send(const buffs_type& buffers,
        const size_t count,
        const uhd::tx_metadata_t& metadata,
        const double) override
    {
        using Event = uhd::async_metadata_t;
        if (metadata.end_of_burst) {
            _in_burst = false;
            report(Event::EVENT_CODE_BURST_ACK);
            return count;
        }
        if (!count)
            return 0;
        if (_playing)
            suffer_faults();
        const int64_t now = air::now_ns();
        const int64_t stamped = to_ns(metadata.time_spec) - _state->offset_ns();
        if (!_in_burst) {
            const bool late = _folder.take_fault("late_start") || _folder.has_fault("always_late");
            restart(metadata.has_time_spec ? stamped : now + MILLISECOND);
            if (late)
                air::sleep_until(stamped + 10 * MILLISECOND);
        }
        if (metadata.has_time_spec)
            _index = std::llround((stamped - _clock.start_ns) * 1e-9 * _clock.rate_hz);
        if (_clock.at(_index) < air::now_ns()) {
            if (std::exchange(_playing, false))
                report(Event::EVENT_CODE_UNDERFLOW);
            // A late packet with a time is dropped. One without is sent late, and the code slips.
            if (metadata.has_time_spec) {
                report(Event::EVENT_CODE_TIME_ERROR);
                // As on RFNoC devices, dropping takes as long as playing, so it never catches up.
                air::sleep_until(air::now_ns() + count * 1e9 / _clock.rate_hz);
                return count;
            }
            restart(now + MILLISECOND);
        }
        const Side& side = _state->tx;
        _air.send(&buffers[0], _index, count, side.lo_hz + side.mixer_hz, side.gain);
        _index += count;
        _playing = true;
        // A link that is too slow cannot refill the buffer as fast as the radio empties it.
        const int64_t sent_ns = _clock.at(_index) - _clock.start_ns;
        air::sleep_until(_clock.start_ns + int64_t(sent_ns / _link_margin) - _buffer_ns);
        return count;
    }

    bool recv_async_msg(uhd::async_metadata_t& event, double timeout) override
    {
        for (const int64_t deadline = air::now_ns() + timeout * 1e9;;) {
            {
                std::lock_guard<std::mutex> lock(_mutex);
                if (!_events.empty()) {
                    event = _events.front();
                    _events.pop_front();
                    return true;
                }
            }
            if (air::now_ns() >= deadline)
                return false;
            air::sleep_until(air::now_ns() + 5 * MILLISECOND);
        }
    }

private:
    static constexpr size_t PACKET = 2000;

    void suffer_faults()
    {
        if (_folder.has_fault("underflow")) {
            const int64_t stall_ns = _folder.fault_value("underflow", 2e-9 * _buffer_ns) * 1e9;
            _folder.take_fault("underflow");
            air::sleep_until(air::now_ns() + stall_ns);
        }
        // An RFNoC radio reports the gap, with no time, and plays the next packet in its place.
        if (_folder.take_fault("lost_packet")) {
            _air.lose(PACKET);
            report(uhd::async_metadata_t::EVENT_CODE_SEQ_ERROR, false);
        }
    }

    void restart(int64_t start_ns)
    {
        _clock = {start_ns, _state->tx.rate_hz};
        _index = 0;
        _in_burst = true;
        _playing = false;
        _link_margin = std::min(_state->link_margin(_channels, _clock.rate_hz), 1.0);
        _air.start(_clock);
    }

    void report(uhd::async_metadata_t::event_code_t code, bool has_time = true)
    {
        uhd::async_metadata_t event = {};
        event.event_code = code;
        event.has_time_spec = has_time;
        event.time_spec = from_ns(air::now_ns() + _state->offset_ns());
        std::lock_guard<std::mutex> lock(_mutex);
        if (_events.size() < 1000)
            _events.push_back(event);
    }

    std::shared_ptr<State> _state;
    air::Folder _folder; // The stream's faults are named "tx", even in a radio that also receives.
    size_t _channels;
    air::Transmitter _air;
    air::Clock _clock;
    // Far more than any real radio has, so that a busy host does not starve it.
    int64_t _buffer_ns = 250 * MILLISECOND;
    double _link_margin = 1;
    int64_t _index = 0;
    bool _in_burst = false, _playing = false;
    std::mutex _mutex;
    std::deque<uhd::async_metadata_t> _events;
};

} // namespace virtual_usrp
