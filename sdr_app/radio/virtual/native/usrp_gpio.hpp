// The virtual USRP's front-panel GPIO, behind a queue of timed commands.
#pragma once

#include "air.hpp"

namespace virtual_usrp {

class GpioQueue
{
public:
    GpioQueue(const air::Folder& folder, const std::string& serial, size_t depth)
        : _folder(folder), _pins(folder.path("gpio." + serial + ".bin")), _depth(depth)
    {
    }

    // Commands run in order. One whose time has passed runs at once, with no error, and the host
    // is held up while the queue is full.
    void write(uint32_t value, int64_t true_ns)
    {
        if (const int64_t free_ns = _pins.latest(_depth).at_ns; free_ns > air::now_ns()) {
            _folder.note("gpio_queue_full");
            air::sleep_until(free_ns);
        }
        // With a number in it, the fault strikes every so many writes; without, once.
        const int every = _folder.fault_value("late_gpio", 0);
        if (every ? ++_writes % every == 0 : _folder.take_fault("late_gpio"))
            true_ns += LATE_NS;
        const int64_t at_ns = std::max({true_ns, air::now_ns(), _pins.latest(1).at_ns});
        _pins.add({at_ns, value & outputs & ~automatic});
    }

    // Reading a register waits behind every command in the queue.
    void drain() const { air::sleep_until(_pins.latest(1).at_ns); }

    std::atomic<uint32_t> outputs{0}, automatic{0};

private:
    static constexpr int64_t LATE_NS = 3 * air::MILLISECOND;

    const air::Folder& _folder;
    air::PinLog _pins;
    const size_t _depth;
    int _writes = 0;
};

} // namespace virtual_usrp
