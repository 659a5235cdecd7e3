// The air between a virtual transmitter and a virtual receiver, which may be separate processes.
//
// A folder holds it:
//   air.bin           the last whole period transmitted, and when the transmitter was on
//   channel.txt       "period_ns noise_rms", then one "rx tx delay_s real imag" line per path
//   cable.txt         like channel.txt, and takes its place while the radios are cabled
//   fault.SERIAL.NAME present while a fault lasts; one-off faults are deleted as they happen.
//                     Some hold a number, such as a time in seconds
//   switch.END.txt    the antenna switches, if any; rx and tx in channel.txt are then antennas
//   claim.NAME        locked by the process that has a radio, or the air's one transmitter
//   note.SERIAL.NAME  left by a radio to show what it was made to do
//
// The host's clock is true time. The signal repeats, so the receiver filters one period in the
// frequency domain and plays it in a loop, which leaves the CPU to the code under test.
#pragma once

#include <fcntl.h>
#include <fftw3.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <complex>
#include <cstring>
#include <fstream>
#include <mutex>
#include <random>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

#include "switches.hpp"

namespace air {

using Sample = std::complex<float>;
using Spectrum = std::vector<std::complex<double>>;

constexpr int64_t SECOND = 1000000000;
constexpr int64_t MILLISECOND = 1000000;
constexpr size_t MAX_CHANNELS = 8, MAX_PERIOD = 1 << 15, BURSTS_KEPT = 8;

inline int64_t now_ns()
{
    const auto since_epoch = std::chrono::system_clock::now().time_since_epoch();
    return std::chrono::duration_cast<std::chrono::nanoseconds>(since_epoch).count();
}

inline void sleep_until(int64_t time_ns)
{
    std::this_thread::sleep_for(std::chrono::nanoseconds(time_ns - now_ns()));
}

// Sample `index` of a stream that starts at true time `start_ns`.
struct Clock
{
    int64_t start_ns = 0;
    double rate_hz = 1;
    int64_t at(int64_t index) const { return start_ns + std::llround(index * 1e9 / rate_hz); }
};

struct Shared
{
    std::atomic<uint32_t> revision; // odd while the period is being rewritten
    uint32_t channels, length;
    int64_t start_ns;
    double carrier_hz, gain;
    std::atomic<int64_t> on_from_ns[BURSTS_KEPT], on_until_ns[BURSTS_KEPT];
    std::atomic<uint32_t> bursts;
    Sample period[MAX_CHANNELS][MAX_PERIOD];
};

class Folder
{
public:
    Folder(const std::string& path, const std::string& serial) : _path(path), _serial(serial)
    {
        const int file = open((path + "/air.bin").c_str(), O_RDWR | O_CREAT, 0600);
        if (file < 0 || ftruncate(file, sizeof(Shared)) != 0)
            throw std::runtime_error("cannot open the virtual air in " + path);
        void* memory = mmap(nullptr, sizeof(Shared), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        close(file);
        if (memory == MAP_FAILED)
            throw std::runtime_error("cannot map the virtual air in " + path);
        shared = static_cast<Shared*>(memory);
        std::ifstream(channel_path()) >> period_ns;
        if (period_ns <= 0)
            throw std::runtime_error("no channel.txt in " + path);
    }
    Folder(const Folder&) = delete;
    ~Folder() { munmap(shared, sizeof(Shared)); }

    std::string path(const std::string& name) const { return _path + "/" + name; }
    std::string channel_path() const
    {
        return path(access(path("cable.txt").c_str(), F_OK) == 0 ? "cable.txt" : "channel.txt");
    }
    bool has_fault(const std::string& name) const { return access(fault(name).c_str(), F_OK) == 0; }
    bool take_fault(const std::string& name) const { return unlink(fault(name).c_str()) == 0; }
    // The number in a fault's file, or `otherwise` if there is none.
    double fault_value(const std::string& name, double otherwise) const
    {
        double value;
        return std::ifstream(fault(name)) >> value ? value : otherwise;
    }
    std::string note_path(const std::string& name) const { return path("note." + _serial + "." + name); }
    void note(const std::string& name, const std::string& text = "") const
    {
        std::ofstream(note_path(name)) << text;
    }
    size_t period_samples(double rate_hz) const
    {
        return std::clamp<size_t>(std::llround(period_ns * 1e-9 * rate_hz), 1, MAX_PERIOD);
    }

    Shared* shared;
    int64_t period_ns = 0;

private:
    std::string fault(const std::string& name) const
    {
        return _path + "/fault." + _serial + "." + name;
    }
    std::string _path, _serial;
};

// Keeps other processes from using something for as long as it lives.
class Claim
{
public:
    Claim(const Folder& folder, const std::string& name, const std::string& refusal)
        : _file(open(folder.path("claim." + name).c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600))
    {
        if (flock(_file, LOCK_EX | LOCK_NB) != 0) {
            close(_file);
            throw std::runtime_error(refusal);
        }
    }
    Claim(const Claim&) = delete;
    ~Claim() { close(_file); }

private:
    int _file;
};

inline void transform(Spectrum& values, int sign)
{
    static std::mutex planner;
    std::lock_guard<std::mutex> lock(planner);
    auto* data = reinterpret_cast<fftw_complex*>(values.data());
    const fftw_plan plan = fftw_plan_dft_1d(values.size(), data, data, sign, FFTW_ESTIMATE);
    fftw_execute(plan);
    fftw_destroy_plan(plan);
}

// Puts samples on the air at the times that they are really sent.
class Transmitter
{
public:
    Transmitter(Folder& folder, size_t channels)
        : _folder(folder)
        , _claim(folder, "air", "another transmitter is using this virtual air")
        , _period(channels)
    {
    }

    void start(Clock clock)
    {
        _clock = clock;
        _unchanged = 0;
        _published = false;
        _next = -1;
        _last_chain_ahead = 0;
        for (auto& chain : _period)
            chain.assign(_folder.period_samples(clock.rate_hz), Sample());
    }

    // The last chain misses `count` samples, and so runs ahead of the others until the next start.
    void lose(size_t count)
    {
        _last_chain_ahead = (_last_chain_ahead + count) % _period[0].size();
        _published = false;
    }

    void send(const void* const* chains, int64_t index, size_t count, double carrier_hz, double gain)
    {
        const size_t length = _period[0].size();
        for (size_t done = 0; done < count;) {
            const size_t at = (index + done) % length, run = std::min(count - done, length - at);
            for (size_t c = 0; c < _period.size(); c++) {
                const Sample* given = static_cast<const Sample*>(chains[c]) + done;
                if (std::memcmp(&_period[c][at], given, run * sizeof(Sample)) != 0) {
                    std::copy(given, given + run, &_period[c][at]);
                    _unchanged = 0;
                    _published = false;
                }
            }
            _unchanged += run;
            done += run;
        }
        Shared& shared = *_folder.shared;
        if (_unchanged > 2 * length && (!_published || shared.gain != gain))
            publish(carrier_hz, gain);
        // A stream that does not repeat is never heard.
        if (!_published)
            return;
        if (index != _next) {
            const uint32_t slot = ++shared.bursts % BURSTS_KEPT;
            shared.on_until_ns[slot] = 0;
            shared.on_from_ns[slot] = _clock.at(index);
        }
        _next = index + count;
        shared.on_until_ns[shared.bursts % BURSTS_KEPT] = _clock.at(_next);
    }

private:
    void publish(double carrier_hz, double gain)
    {
        Shared& shared = *_folder.shared;
        shared.revision |= 1;
        shared.channels = _period.size();
        shared.length = _period[0].size();
        shared.start_ns = _clock.start_ns;
        shared.carrier_hz = carrier_hz;
        shared.gain = gain;
        for (size_t c = 0; c < _period.size(); c++) {
            const auto first = _period[c].begin() + (c + 1 == _period.size() ? _last_chain_ahead : 0);
            std::rotate_copy(_period[c].begin(), first, _period[c].end(), shared.period[c]);
        }
        shared.revision++;
        _published = true;
    }

    Folder& _folder;
    Claim _claim;
    std::vector<std::vector<Sample>> _period;
    Clock _clock;
    size_t _unchanged = 0, _last_chain_ahead = 0;
    int64_t _next = -1;
    bool _published = false;
};

// What a 16-bit receiver samples: the air through the channel, plus noise and a DC offset.
class Receiver
{
public:
    Receiver(Folder& folder, size_t channels) : _folder(folder), _channels(channels), _noise(1 << 21)
    {
        std::normal_distribution<float> normal(0, std::sqrt(0.5f));
        for (float& value : _noise)
            value = normal(_random);
    }

    void start(Clock clock)
    {
        _clock = clock;
        _made_from = {};
    }

    void receive(void* const* chains, int64_t index, size_t count, double carrier_hz, double gain)
    {
        refresh();
        const Shared& shared = *_folder.shared;
        const double offset_hz = shared.carrier_hz - carrier_hz;
        const auto [from, until] = on_air(index, std::abs(offset_hz) < 1e5 ? count : 0);
        const float scale = gain * shared.gain * 32767;
        const float noise_scale = std::hypot(gain * _noise_rms * 32767, 1.0);
        for (size_t c = 0; c < _channels; c++) {
            Sample* out = static_cast<Sample*>(chains[c]);
            std::fill(out, out + from, Sample());
            std::fill(out + until, out + count, Sample());
            for (size_t n = from; n < until;)
                n += play(c, index + n, until - n, out + n);
            if (std::abs(offset_hz) > 1e-3)
                rotate(out, index, count, offset_hz);
            float* values = reinterpret_cast<float*>(out);
            const float* noise = &_noise[_random() % (_noise.size() - 2 * count)];
            const float dc = 40.0f + 25.0f * c;
            for (size_t n = 0; n < 2 * count; n++) {
                const float level = values[n] * scale + noise[n] * noise_scale + dc;
                const float clipped = std::min(std::max(level, -32767.0f), 32767.0f);
                values[n] = (int(clipped + 32768.5f) - 32768) * (1.0f / 32767);
            }
        }
    }

private:
    // Up to `most` samples of one chain, as far as the period's end or a switch's next move.
    size_t play(size_t chain, int64_t index, size_t most, Sample* out) const
    {
        const int64_t time_ns = _clock.at(index);
        int64_t rx_until_ns, tx_until_ns;
        const int rx = _rx_switch.port_at(time_ns, rx_until_ns), tx = _tx_switch.port_at(time_ns, tx_until_ns);
        const double steady = std::ceil((std::min(rx_until_ns, tx_until_ns) - time_ns) * 1e-9 * _clock.rate_hz);
        const size_t length = _period[0].size(), at = index % length;
        const size_t run = std::min<double>(std::min(most, length - at), std::max(steady, 1.0));
        if (rx == Switch::OPEN || tx == Switch::OPEN)
            std::fill_n(out, run, Sample());
        else
            std::copy_n(&_period[(chain * _rx_switch.ports + rx) * _tx_switch.ports + tx][at], run, out);
        return run;
    }

    // The part of a packet during which the transmitter was on.
    std::pair<size_t, size_t> on_air(int64_t index, size_t count) const
    {
        const auto place = [&](int64_t time_ns) {
            const double samples = (time_ns - _clock.at(index)) * 1e-9 * _clock.rate_hz;
            return size_t(std::clamp<double>(std::round(samples), 0, count));
        };
        for (size_t slot = 0; slot < BURSTS_KEPT; slot++) {
            const size_t from = place(_folder.shared->on_from_ns[slot]);
            const size_t until = place(_folder.shared->on_until_ns[slot]);
            if (from < until)
                return {from, until};
        }
        return {0, 0};
    }

    void rotate(Sample* samples, int64_t index, size_t count, double offset_hz)
    {
        const double step = 2 * M_PI * offset_hz / _clock.rate_hz;
        const double start = 2 * M_PI * offset_hz * (_clock.start_ns % (1000 * SECOND)) * 1e-9;
        if (step != _turn_step)
            _turns.clear();
        _turn_step = step;
        while (_turns.size() < count)
            _turns.emplace_back(std::polar(1.0, step * _turns.size()));
        const Sample first(std::polar(1.0, start + step * index));
        for (size_t n = 0; n < count; n++)
            samples[n] *= first * _turns[n];
    }

    void refresh()
    {
        struct stat info = {};
        stat(_folder.channel_path().c_str(), &info);
        const int64_t changed_ns = info.st_mtim.tv_sec * SECOND + info.st_mtim.tv_nsec;
        const std::pair<uint32_t, int64_t> source(_folder.shared->revision, changed_ns);
        const bool rx_rewired = _rx_switch.refresh(_folder.path(""), "rx");
        const bool tx_rewired = _tx_switch.refresh(_folder.path(""), "tx");
        if (source != _made_from || rx_rewired || tx_rewired) {
            _made_from = source;
            filter();
        }
    }

    void filter()
    {
        const Shared& shared = *_folder.shared;
        const int length = _folder.period_samples(_clock.rate_hz), sent_length = shared.length;
        const size_t antennas = _channels * _rx_switch.ports, ports = _tx_switch.ports;
        _period.resize(antennas * ports);
        std::vector<Spectrum> sent, heard(_period.size(), Spectrum(length));
        for (size_t t = 0; t < shared.channels; t++) {
            sent.emplace_back(shared.period[t], shared.period[t] + sent_length);
            transform(sent.back(), FFTW_FORWARD);
        }
        std::ifstream file(_folder.channel_path());
        int64_t period_ns;
        file >> period_ns >> _noise_rms;
        const double ahead = double((_clock.start_ns - shared.start_ns) % period_ns) / period_ns;
        const int edge = (std::min(length, sent_length) - 1) / 2;
        size_t r, t;
        for (double delay_s, re, im; file >> r >> t >> delay_s >> re >> im;) {
            if (r >= antennas || t >= sent.size() * ports)
                continue;
            const double step = 2 * M_PI * (ahead - delay_s * 1e9 / period_ns);
            const std::complex<double> turn = std::polar(1.0, step);
            auto gain = std::complex<double>(re, im) * std::polar(1.0 / sent_length, -edge * step);
            for (int k = -edge; k <= edge; k++, gain *= turn)
                heard[r * ports + t % ports][(k + length) % length] +=
                    gain * sent[t / ports][(k + sent_length) % sent_length];
        }
        for (size_t c = 0; c < heard.size(); c++) {
            transform(heard[c], FFTW_BACKWARD);
            _period[c].assign(heard[c].begin(), heard[c].end());
        }
    }

    Folder& _folder;
    const size_t _channels;
    Switch _rx_switch, _tx_switch;
    std::vector<std::vector<Sample>> _period; // for each receive antenna and transmit port
    std::vector<Sample> _turns; // how far a carrier offset has turned by each sample of a packet
    double _turn_step = 0;
    std::vector<float> _noise;
    std::mt19937 _random{1};
    std::pair<uint32_t, int64_t> _made_from;
    Clock _clock;
    double _noise_rms = 0;
};

} // namespace air
