// Antenna switches at the two ends of the virtual air, and the GPIO pins that drive them.
//
// The air's folder holds, for each end that has switches, switch.rx.txt or switch.tx.txt:
//   "PORTS SETTLE_NS gpio SERIAL PATTERN..."             driven by that radio's pins
//   "PORTS SETTLE_NS sequencer INTERVAL_NS SCAN_NS HOLD_NS" stepped by true time, from the PPS
// and for each radio gpio.SERIAL.bin, the latest changes of its pins.
#pragma once

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <fstream>
#include <limits>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

namespace air {

constexpr int64_t NEVER = std::numeric_limits<int64_t>::max();

// When a radio's output pins took, or will take, which values. Times are true time.
class PinLog
{
public:
    struct Change
    {
        int64_t at_ns;
        uint32_t pins;
    };

    explicit PinLog(const std::string& path)
    {
        const int file = open(path.c_str(), O_RDWR | O_CREAT, 0600);
        void* memory = MAP_FAILED;
        if (file >= 0 && ftruncate(file, sizeof(Ring)) == 0)
            memory = mmap(nullptr, sizeof(Ring), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        close(file);
        if (memory == MAP_FAILED)
            throw std::runtime_error("cannot map the virtual GPIO pins in " + path);
        _ring = static_cast<Ring*>(memory);
    }
    PinLog(const PinLog&) = delete;
    ~PinLog() { munmap(_ring, sizeof(Ring)); }

    void add(Change change)
    {
        _ring->changes[_ring->count % KEPT] = change;
        _ring->count++;
    }

    // The `back`th latest change, from 1; all zero if there is none.
    Change latest(size_t back) const
    {
        const uint64_t count = _ring->count;
        return back <= count ? _ring->changes[(count - back) % KEPT] : Change{};
    }

    // The pins at an instant, when those in `mask` took their values, and when any next changes.
    Change at(int64_t time_ns, uint32_t mask, int64_t& until_ns) const
    {
        const uint64_t count = _ring->count, oldest = count > KEPT / 2 ? count - KEPT / 2 : 0;
        Change found = {};
        until_ns = NEVER;
        for (uint64_t n = count; n > oldest; n--) {
            const Change& change = _ring->changes[(n - 1) % KEPT];
            if (change.at_ns > time_ns)
                until_ns = change.at_ns;
            else if (found.at_ns == 0 || (change.pins & mask) == found.pins)
                found = {change.at_ns, change.pins & mask};
            else
                break;
        }
        return found;
    }

private:
    static constexpr size_t KEPT = 1 << 14;
    struct Ring
    {
        std::atomic<uint64_t> count;
        Change changes[KEPT];
    };
    Ring* _ring;
};

// One end's switches, which all move together. While they settle they pass nothing.
class Switch
{
public:
    static constexpr int OPEN = -1;

    // Read the end's file again if it has changed; true if it had.
    bool refresh(const std::string& folder, const std::string& end)
    {
        const std::string path = folder + "/switch." + end + ".txt";
        struct stat info = {};
        stat(path.c_str(), &info);
        const int64_t changed_ns = info.st_mtim.tv_sec * 1000000000 + info.st_mtim.tv_nsec;
        if (changed_ns == _changed_ns)
            return false;
        *this = Switch();
        _changed_ns = changed_ns;
        std::ifstream file(path);
        std::string control, serial;
        if (!(file >> ports >> _settle_ns >> control)) {
            ports = 1;
        } else if (control == "gpio") {
            file >> serial;
            _pins = std::make_shared<PinLog>(folder + "/gpio." + serial + ".bin");
            for (uint32_t pattern; file >> pattern; _mask |= pattern)
                _patterns.push_back(pattern);
        } else {
            file >> _interval_ns >> _scan_ns >> _hold_ns;
        }
        return true;
    }

    // The port that is connected at an instant, or OPEN, and until when that surely holds.
    int port_at(int64_t time_ns, int64_t& until_ns) const
    {
        until_ns = NEVER;
        if (ports == 1)
            return 0;
        int64_t since_ns;
        size_t port;
        if (_pins) {
            const PinLog::Change change = _pins->at(time_ns, _mask, until_ns);
            port = std::find(_patterns.begin(), _patterns.end(), change.pins) - _patterns.begin();
            since_ns = change.at_ns;
        } else {
            const int64_t start_ns = time_ns - time_ns % _interval_ns;
            const int64_t step = std::min(time_ns - start_ns, _scan_ns - 1) / _hold_ns;
            port = step % ports;
            since_ns = start_ns + step * _hold_ns;
            until_ns = (step + 1) * _hold_ns < _scan_ns ? since_ns + _hold_ns : start_ns + _interval_ns;
        }
        if (time_ns >= since_ns + _settle_ns)
            return port < ports ? int(port) : OPEN;
        until_ns = std::min(until_ns, since_ns + _settle_ns);
        return OPEN;
    }

    size_t ports = 1;

private:
    int64_t _changed_ns = 0, _settle_ns = 0, _interval_ns = 1, _scan_ns = 1, _hold_ns = 1;
    std::shared_ptr<PinLog> _pins;
    std::vector<uint32_t> _patterns;
    uint32_t _mask = 0;
};

} // namespace air
