// A SoapySDR module on the same virtual air: two channels and no timed start. Like a LimeSDR, it
// stamps what it receives with the time since the stream began, and never reports an overflow.
//
// Arguments: driver=virtual_sounder, air=FOLDER, serial=NAME.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Errors.hpp>
#include <SoapySDR/Registry.hpp>

#include <memory>

#include "air.hpp"

namespace {

class Radio : public SoapySDR::Device
{
public:
    explicit Radio(const SoapySDR::Kwargs& args)
        : _folder(args.at("air"), args.at("serial"))
        , _claim(_folder, args.at("serial"), "the device is claimed by another process")
    {
    }

    bool hasHardwareTime(const std::string& what) const override { return what.empty(); }

    size_t getNumChannels(const int) const override { return 2; }

    std::vector<std::string> listAntennas(const int direction, const size_t) const override
    {
        using Names = std::vector<std::string>;
        return direction == SOAPY_SDR_RX ? Names{"LNAH", "LNAL", "LNAW"} : Names{"BAND1", "BAND2"};
    }

    SoapySDR::Range getGainRange(const int, const size_t) const override { return {-12, MAX_GAIN_DB}; }
    void setGain(const int direction, const size_t, const double db) override
    {
        _sides[direction].gain_db = db;
    }
    double getGain(const int direction, const size_t) const override { return _sides[direction].gain_db; }

    void setFrequency(const int direction, const size_t, const double hz, const SoapySDR::Kwargs&) override
    {
        _sides[direction].carrier_hz = hz;
    }
    double getFrequency(const int direction, const size_t) const override
    {
        return _sides[direction].carrier_hz;
    }

    SoapySDR::RangeList getSampleRateRange(const int, const size_t) const override
    {
        return {{1e5, 61.44e6}};
    }
    void setSampleRate(const int direction, const size_t, const double hz) override
    {
        _sides[direction].clock.rate_hz = hz;
    }
    double getSampleRate(const int direction, const size_t) const override
    {
        return _sides[direction].clock.rate_hz;
    }

    SoapySDR::Stream* setupStream(const int direction,
        const std::string&,
        const std::vector<size_t>& channels,
        const SoapySDR::Kwargs&) override
    {
        if (direction == SOAPY_SDR_RX)
            _receiver = std::make_unique<air::Receiver>(_folder, channels.size());
        else if (!_transmitter)
            _transmitter = std::make_unique<air::Transmitter>(_folder, channels.size());
        return reinterpret_cast<SoapySDR::Stream*>(&_sides[direction]);
    }

    size_t getStreamMTU(SoapySDR::Stream*) const override { return PACKET; }

    int activateStream(SoapySDR::Stream* stream, const int, const long long, const size_t) override
    {
        restart(*reinterpret_cast<Side*>(stream));
        return 0;
    }

    int deactivateStream(SoapySDR::Stream*, const int, const long long) override { return 0; }

    int readStream(SoapySDR::Stream*,
        void* const* buffers,
        const size_t wanted,
        int& flags,
        long long& time_ns,
        const long) override
    {
        Side& rx = _sides[SOAPY_SDR_RX];
        const size_t count = std::min(wanted, PACKET);
        if (air::now_ns() - rx.clock.at(rx.index) > BUFFER_NS || _folder.take_fault("overflow"))
            rx.index = (air::now_ns() + 50 * air::MILLISECOND - rx.clock.start_ns) * 1e-9 * rx.clock.rate_hz;
        air::sleep_until(rx.clock.at(rx.index + count));
        _receiver->receive(buffers, rx.index, count, rx.carrier_hz, rx.gain());
        flags = SOAPY_SDR_HAS_TIME;
        time_ns = rx.clock.at(rx.index) - rx.clock.start_ns;
        rx.index += count;
        return count;
    }

    int writeStream(SoapySDR::Stream*,
        const void* const* buffers,
        const size_t count,
        int&,
        const long long,
        const long) override
    {
        Side& tx = _sides[SOAPY_SDR_TX];
        if (tx.clock.at(tx.index) < air::now_ns())
            restart(tx);
        // Another radio's oscillator is 1 ppm off the receiver's.
        const double carrier_hz = tx.carrier_hz * (_sides[SOAPY_SDR_RX].carrier_hz ? 1 : 1 + 1e-6);
        _transmitter->send(buffers, tx.index, count, carrier_hz, tx.gain());
        tx.index += count;
        air::sleep_until(tx.clock.at(tx.index) - BUFFER_NS);
        return count;
    }

private:
    static constexpr size_t PACKET = 8000;
    static constexpr double MAX_GAIN_DB = 61;
    static constexpr int64_t BUFFER_NS = 250 * air::MILLISECOND;

    struct Side
    {
        air::Clock clock;
        int64_t index = 0;
        std::atomic<double> gain_db{0}, carrier_hz{0};
        double gain() const { return std::pow(10, (gain_db - MAX_GAIN_DB) / 20); }
    };

    void restart(Side& side)
    {
        side.clock.start_ns = air::now_ns() + 20 * air::MILLISECOND;
        side.index = 0;
        &side == &_sides[SOAPY_SDR_RX] ? _receiver->start(side.clock) : _transmitter->start(side.clock);
    }

    air::Folder _folder;
    air::Claim _claim;
    std::unique_ptr<air::Receiver> _receiver;
    std::unique_ptr<air::Transmitter> _transmitter;
    Side _sides[2]; // by direction
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs& hint)
{
    return hint.count("air") ? SoapySDR::KwargsList{hint} : SoapySDR::KwargsList{};
}

SoapySDR::Device* make(const SoapySDR::Kwargs& args)
{
    return new Radio(args);
}

const SoapySDR::Registry registration("virtual_sounder", &find, &make, SOAPY_SDR_ABI_VERSION);

} // namespace
